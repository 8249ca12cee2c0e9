# docs/kubernetes.md says how to apply these.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: pcache
resources:
  - namespace.yaml
  - service.yaml
  - daemonset.yaml

images:
  # Where you pushed the image that `make images` builds.
  - name: pcache
    newName: registry.example/pcache
    newTag: latest

# A generated name has a hash of the content, so a change restarts the pods.
secretGenerator:
  - name: pcache
    files: [secret] # pcached secret > deploy/kubernetes/secret
configMapGenerator:
  - name: pcache
    envs: [settings.env]
  - name: pcache-host
    files: [hosts.toml, prepare-host.sh]
