package kubernetes

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	core "k8s.io/api/core/v1"
)

func portNamed(t *testing.T, c core.Container, name string) string {
	t.Helper()
	i := slices.IndexFunc(c.Ports, func(p core.ContainerPort) bool { return p.Name == name })
	if i < 0 {
		t.Fatalf("%s has no port %s", c.Name, name)
	}
	return strconv.Itoa(int(c.Ports[i].ContainerPort))
}

// kubelet prepares a pod's containers as plain processes. Volumes become folders.
type kubelet struct {
	deployment
	t       *testing.T
	hostIP  string
	volumes map[string]string
}

func newKubelet(t *testing.T, hostIP string) *kubelet {
	k := &kubelet{render(t), t, hostIP, map[string]string{}}
	for _, volume := range k.pod().Volumes {
		k.volumes[volume.Name] = t.TempDir()
		var files map[string]string
		if volume.ConfigMap != nil {
			files = k.data(t, "ConfigMap", volume.ConfigMap.Name)
		} else if volume.Secret != nil {
			files = k.data(t, "Secret", volume.Secret.SecretName)
		}
		for name, content := range files {
			must(t, os.WriteFile(filepath.Join(k.volumes[volume.Name], name), []byte(content), 0o440))
		}
	}
	return k
}

// command expands $(NAME) in the arguments, and then makes the replacements, given in pairs.
func (k *kubelet) command(c core.Container, entrypoint []string, replacements ...string) *exec.Cmd {
	env := map[string]string{"PATH": os.Getenv("PATH")}
	for _, source := range c.EnvFrom {
		maps.Copy(env, k.data(k.t, "ConfigMap", source.ConfigMapRef.Name))
	}
	for _, variable := range c.Env {
		if env[variable.Name] = variable.Value; variable.ValueFrom != nil {
			env[variable.Name] = map[string]string{"status.hostIP": k.hostIP, "metadata.namespace": k.daemonSet.Namespace}[variable.ValueFrom.FieldRef.FieldPath]
		}
	}
	var environ, references []string
	for name, value := range env {
		environ, references = append(environ, name+"="+value), append(references, "$("+name+")", value)
	}
	for _, mount := range c.VolumeMounts {
		if k.volumes[mount.Name] == "" {
			k.t.Fatalf("there is no volume %s", mount.Name)
		}
		replacements = append(replacements, mount.MountPath+"/", k.volumes[mount.Name]+"/", mount.MountPath, k.volumes[mount.Name])
	}
	args := slices.Clone(entrypoint)
	for _, arg := range slices.Concat(c.Command, c.Args) {
		args = append(args, strings.NewReplacer(replacements...).Replace(strings.NewReplacer(references...).Replace(arg)))
	}
	cmd := exec.CommandContext(k.t.Context(), args[0], args[1:]...)
	cmd.Env = environ
	return cmd
}

// prepareHost runs the init container, with its image's shell.
func (k *kubelet) prepareHost(env ...string) string {
	k.t.Helper()
	cmd := k.command(k.pod().InitContainers[0], []string{"busybox"})
	cmd.Env = append(append(cmd.Env, env...), fmt.Sprintf("OWNER=%d:%d", os.Getuid(), os.Getgid()))
	out, err := cmd.CombinedOutput()
	if err != nil {
		k.t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

func (k *kubelet) hostsFile(registry string) string {
	content, err := os.ReadFile(filepath.Join(k.volumes["containerd"], registry, "hosts.toml"))
	if !errors.Is(err, fs.ErrNotExist) {
		must(k.t, err)
	}
	return string(content)
}

func TestOnlyOurOwnHostsFilesAreTouched(t *testing.T) {
	k := newKubelet(t, "")
	certs := k.volumes["containerd"]
	for _, path := range []string{"ghcr.io/hosts.toml", "gcr.io/ca.crt"} {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(certs, path)), 0o755))
		must(t, os.WriteFile(filepath.Join(certs, path), []byte("theirs"), 0o644))
	}
	k.prepareHost()
	mirror := `[host."http://127.0.0.1:` + portNamed(t, k.pod().Containers[0], "proxy") + `"]`
	if !strings.Contains(k.hostsFile("docker.io"), mirror) || !strings.Contains(k.hostsFile("quay.io"), mirror) || k.hostsFile("gcr.io") != "" {
		t.Errorf("docker.io has %q, and gcr.io %q", k.hostsFile("docker.io"), k.hostsFile("gcr.io"))
	}
	out := k.prepareHost("PCACHE_MIRROR=Quay.io, ghcr.io,*,../up,..,oci")
	left, err := filepath.Glob(certs + "/*")
	must(t, err)
	if len(left) != 3 || k.hostsFile("quay.io") == "" || k.hostsFile("ghcr.io") != "theirs" || strings.Count(out, "\n") != 5 {
		t.Errorf("with another list there are %v:\n%s", left, out)
	}
}

func vacantPort(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	return port
}

// get returns 0 if nothing answers.
func get(host, port, target string) (status int, body string) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	resp, err := client.Get("http://" + net.JoinHostPort(host, port) + target)
	if err != nil {
		return 0, err.Error()
	}
	defer resp.Body.Close()
	content, _ := io.ReadAll(resp.Body) // the caller looks for what must be there
	return resp.StatusCode, string(content)
}

func TestThePodRuns(t *testing.T) {
	pcached := filepath.Join(t.TempDir(), "pcached")
	if out, err := exec.Command("go", "build", "-C", "../..", "-o", pcached, "./cmd/pcached").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	// All of 127.0.0.0/8 is loopback on Linux.
	k := newKubelet(t, "127.0.0.2")
	k.prepareHost()
	node, ports := k.pod().Containers[0], map[string]string{}
	replacements := []string{k.service.Name + "." + k.service.Namespace + ".svc", k.hostIP}
	for _, port := range node.Ports {
		ports[port.Name] = vacantPort(t)
		replacements = append(replacements, ":"+portNamed(t, node, port.Name), ":"+ports[port.Name])
	}
	cmd := k.command(node, []string{pcached}, replacements...)
	var log strings.Builder
	cmd.Stderr = &log
	must(t, cmd.Start())
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()

	deadline := time.After(2 * time.Minute)
	for _, probe := range []*core.Probe{node.StartupProbe, node.LivenessProbe, node.ReadinessProbe} {
		for status := 0; status != http.StatusOK; status, _ = get(probe.HTTPGet.Host, ports[probe.HTTPGet.Port.String()], probe.HTTPGet.Path) {
			select {
			case err := <-ended:
				t.Fatalf("%s: %v\n%s", cmd, err, &log)
			case <-deadline:
				t.Fatalf("%s answers %d", probe.HTTPGet.Path, status)
			case <-time.After(20 * time.Millisecond):
			}
		}
	}
	written, err := os.ReadDir(k.volumes["containerd"])
	must(t, err)
	for _, host := range []string{"127.0.0.1", k.hostIP} {
		for _, registry := range written {
			if status, body := get(host, ports["proxy"], "/v2/?ns="+registry.Name()); status != http.StatusOK {
				t.Errorf("%s on %s: %d %s", registry.Name(), host, status, body)
			}
		}
		if status, body := get(host, ports["proxy"], "/v2/?ns=unlisted.example"); status != http.StatusForbidden {
			t.Errorf("an unlisted registry on %s: %d %s", host, status, body)
		}
	}
	if _, body := get("127.0.0.1", ports["admin"], "/api/v1/status"); !strings.Contains(body, k.hostIP+":"+ports["peers"]) {
		t.Errorf("the node does not advertise its host: %s", body)
	}
	must(t, cmd.Process.Signal(syscall.SIGTERM))
	if err := <-ended; err != nil || strings.Count(log.String(), `"level":"WARN"`) != strings.Count(log.String(), "unlisted.example is not") || !strings.Contains(log.String(), `"msg":"serving"`) {
		t.Errorf("it ended with %v, and logged:\n%s", err, &log)
	}
}
