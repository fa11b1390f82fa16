# Three NATS servers, Redis and two Sluice nodes.
#
#   deploy/secrets.sh && kubectl apply -k deploy
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: sluice

resources:
  - kubernetes/namespace.yaml
  - kubernetes/nats.yaml
  - kubernetes/redis.yaml
  - kubernetes/sluice.yaml

# Build deploy/Dockerfile, push it, and name it here.
images:
  - {name: sluice, newName: registry.example.com/sluice, newTag: "1"}

# A generated name ends in a hash of the contents, so a change rolls the pods that use it.
configMapGenerator:
  - {name: sluice, files: [sluice.yaml=cluster.yaml]}
  - {name: nats, files: [nats/server.conf, nats/permissions.conf]}
secretGenerator:
  - {name: secrets, envs: [.env]}
