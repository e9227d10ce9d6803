# Gives each cell the name that its peers call.
apiVersion: v1
kind: Service
metadata:
  name: cellcache-cell
spec:
  clusterIP: None
  # A cell is ready only once it has its plan, and the controller calls it before that.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: cellcache, app.kubernetes.io/component: cell}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cellcache-cell
spec:
  replicas: 3
  serviceName: cellcache-cell
  podManagementPolicy: Parallel
  minReadySeconds: 30
  selector:
    matchLabels: {app.kubernetes.io/name: cellcache, app.kubernetes.io/component: cell}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cellcache, app.kubernetes.io/component: cell}
      annotations:
        {prometheus.io/scrape: "true", prometheus.io/port: "8000", prometheus.io/path: /_cellcache/metrics}
    spec:
      # Service links would set variables that begin with CELLCACHE_.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        # Two cells on one node would fail together.
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: cellcache, app.kubernetes.io/component: cell}
      containers:
        - name: cell
          image: cellcache
          args: [serve, cell]
          env:
            - name: CELLCACHE_ID
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: DOMAIN
              valueFrom: {configMapKeyRef: {name: cellcache, key: domain}}
            - {name: CELLCACHE_PUBLIC_URL, value: "https://$(CELLCACHE_ID).$(DOMAIN)"}
            - {name: CELLCACHE_PEER_URL, value: "http://$(CELLCACHE_ID).cellcache-cell:8000"}
            - {name: CELLCACHE_CONTROLLER, value: "http://cellcache-controller:8000"}
            - {name: CELLCACHE_CAPACITY, value: 18GiB}
            - name: CELLCACHE_TOKEN
              valueFrom: {secretKeyRef: {name: cellcache, key: token}}
          ports:
            - {name: http, containerPort: 8000}
          readinessProbe:
            httpGet: {path: /_cellcache/health, port: http}
            periodSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: state, mountPath: /var/lib/cellcache}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 20Gi}}
---
# Popular content survives the loss of one cell at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cellcache-cell
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: cellcache, app.kubernetes.io/component: cell}
