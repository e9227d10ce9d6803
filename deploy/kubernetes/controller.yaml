apiVersion: v1
kind: Service
metadata:
  name: cellcache-controller
spec:
  selector: {app.kubernetes.io/name: cellcache, app.kubernetes.io/component: controller}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cellcache-controller
spec:
  # More than one replica needs the key `database` in the secret.
  replicas: 1
  serviceName: cellcache-controller
  selector:
    matchLabels: {app.kubernetes.io/name: cellcache, app.kubernetes.io/component: controller}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cellcache, app.kubernetes.io/component: controller}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8000"}
    spec:
      # Service links would set variables that begin with CELLCACHE_.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: controller
          image: cellcache
          args: [serve, controller]
          env:
            - name: CELLCACHE_ORIGIN
              valueFrom: {configMapKeyRef: {name: cellcache, key: origin}}
            - name: CELLCACHE_TOKEN
              valueFrom: {secretKeyRef: {name: cellcache, key: token}}
            - name: CELLCACHE_DATABASE
              valueFrom: {secretKeyRef: {name: cellcache, key: database, optional: true}}
          ports:
            - {name: http, containerPort: 8000}
          readinessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: state, mountPath: /var/lib/cellcache}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 10Gi}}
