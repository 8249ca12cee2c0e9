// Package kubernetes checks deploy/kubernetes without a cluster: against the
// API's types, and by running what the pod would run.
package kubernetes

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// deployment is what `kubectl apply -k` would send.
type deployment struct {
	daemonSet *apps.DaemonSet
	service   *core.Service
	// files holds the data of each ConfigMap and Secret, by kind/name.
	files map[string]map[string]string
}

// decode is as strict as the API server is for kubectl: an unknown or repeated field is an error.
func decode(text []byte) (runtime.Object, error) {
	scheme := runtime.NewScheme()
	builder := runtime.NewSchemeBuilder(core.AddToScheme, apps.AddToScheme)
	if err := builder.AddToScheme(scheme); err != nil {
		return nil, err
	}
	object, _, err := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer().Decode(text, nil, nil)
	return object, err
}

func render(t *testing.T) deployment {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("../../deploy/kubernetes")))
	must(t, os.WriteFile(filepath.Join(dir, "secret"), []byte(strings.Repeat("0123456789abcdef", 4)+"\n"), 0o600))
	resources, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), dir)
	must(t, err)
	d := deployment{files: map[string]map[string]string{}}
	for _, resource := range resources.Resources() {
		text, err := resource.AsYAML()
		must(t, err)
		object, err := decode(text)
		must(t, err)
		switch object := object.(type) {
		case *apps.DaemonSet:
			d.daemonSet = object
		case *core.Service:
			d.service = object
		case *core.ConfigMap:
			d.files["ConfigMap/"+object.Name] = object.Data
		case *core.Secret:
			data := map[string]string{}
			for name, content := range object.Data {
				data[name] = string(content)
			}
			d.files["Secret/"+object.Name] = data
		}
	}
	if d.daemonSet == nil || d.service == nil {
		t.Fatal("the DaemonSet or the Service is missing")
	}
	return d
}

func (d deployment) pod() *core.PodSpec { return &d.daemonSet.Spec.Template.Spec }

func (d deployment) data(t *testing.T, kind, name string) map[string]string {
	t.Helper()
	data := d.files[kind+"/"+name]
	if data == nil {
		t.Fatalf("there is no %s %s", kind, name)
	}
	return data
}

func TestAMisspelledFieldIsNoticed(t *testing.T) {
	text, err := json.Marshal(render(t).daemonSet)
	must(t, err)
	if _, err := decode([]byte(strings.Replace(string(text), "hostNetwork", "hostnetwork", 1))); !runtime.IsStrictDecodingError(err) {
		t.Errorf("got %v", err)
	}
}

// The API server checks most of this too, but the types do not.
func TestTheObjectsFitTogether(t *testing.T) {
	d := render(t)
	for _, selector := range []map[string]string{d.daemonSet.Spec.Selector.MatchLabels, d.service.Spec.Selector} {
		if len(selector) == 0 || !labels.SelectorFromSet(selector).Matches(labels.Set(d.daemonSet.Spec.Template.Labels)) {
			t.Errorf("%v does not select the pods", selector)
		}
	}
	if d.service.Spec.ClusterIP != core.ClusterIPNone || !d.service.Spec.PublishNotReadyAddresses {
		t.Error("the Service would not name nodes that have yet to join")
	}
	if !d.pod().HostNetwork || d.pod().DNSPolicy != core.DNSClusterFirstWithHostNet {
		t.Error("the pods need the host's loopback and the cluster's DNS")
	}
	node, port := d.pod().Containers[0], d.service.Spec.Ports[0]
	if join := "--join=" + d.service.Name + ".$(NAMESPACE).svc:" + portNamed(t, node, port.TargetPort.String()); !slices.Contains(node.Args, join) {
		t.Errorf("the arguments lack %s", join)
	}
	for _, c := range slices.Concat(d.pod().InitContainers, d.pod().Containers) {
		if request, limit := c.Resources.Requests.Memory(), c.Resources.Limits.Memory(); request.IsZero() || limit.Cmp(*request) < 0 {
			t.Errorf("%s asks for %s of memory, with a limit of %s", c.Name, request, limit)
		}
	}
}
