# How viewers reach each cell. A redirect names one cell, so each needs a host name, a Service and a rule.
# Replace video.example.com here and in kustomization.yaml.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: cellcache
spec:
  tls:
    - hosts: ["*.video.example.com"]
      secretName: cellcache-tls
  rules:
    - host: watch.video.example.com
      http:
        paths:
          - {path: /watch, pathType: Prefix, backend: {service: {name: cellcache-controller, port: {name: http}}}}
          - {path: /steering, pathType: Prefix, backend: {service: {name: cellcache-controller, port: {name: http}}}}
    # Any cell that is ready: a way in that needs no controller.
    - host: any.video.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: cellcache-any-cell, port: {name: http}}}}
    - host: cellcache-cell-0.video.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: cellcache-cell-0, port: {name: http}}}}
    - host: cellcache-cell-1.video.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: cellcache-cell-1, port: {name: http}}}}
    - host: cellcache-cell-2.video.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: cellcache-cell-2, port: {name: http}}}}
---
apiVersion: v1
kind: Service
metadata:
  name: cellcache-any-cell
spec:
  selector: {app.kubernetes.io/name: cellcache, app.kubernetes.io/component: cell}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
# The controller decides when a cell gets viewers, and a cell that is stopping still serves those it has.
apiVersion: v1
kind: Service
metadata:
  name: cellcache-cell-0
spec:
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: cellcache-cell-0}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: v1
kind: Service
metadata:
  name: cellcache-cell-1
spec:
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: cellcache-cell-1}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: v1
kind: Service
metadata:
  name: cellcache-cell-2
spec:
  publishNotReadyAddresses: true
  selector: {statefulset.kubernetes.io/pod-name: cellcache-cell-2}
  ports:
    - {name: http, port: 8000, targetPort: http}
