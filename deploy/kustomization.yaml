# kubectl apply -k deploy
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespace.yaml
  - countersign.yaml
images:
  # Point newName at the image that you built.
  - name: registry.example.com/countersign
    newName: registry.example.com/countersign
