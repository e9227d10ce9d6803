# Set the image, the origin and the domain here. See docs/deploying.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - controller.yaml
  - cells.yaml
  - ingress.yaml
images:
  - name: cellcache
    newName: registry.example.com/cellcache
    newTag: 0.2.0
configMapGenerator:
  - name: cellcache
    literals:
      - origin=https://media.example.com
      - domain=video.example.com
