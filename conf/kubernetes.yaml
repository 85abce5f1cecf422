# Three memcached, and an application with mcring beside it. Replace both example.com images.
# The native sidecar (an init container that keeps running) needs Kubernetes 1.29 or later.
apiVersion: v1
kind: Service
metadata:
  name: memcached
spec:
  clusterIP: None
  # To drain a pod before a scale-down, take the second label off it: see docs/discovery.md.
  selector: {app: memcached, in-ring: "yes"}
  ports:
    - {name: memcache, port: 11211}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: memcached
spec:
  serviceName: memcached
  replicas: 3
  selector:
    matchLabels: {app: memcached}
  template:
    metadata:
      labels: {app: memcached, in-ring: "yes"}
    spec:
      containers:
        - name: memcached
          image: memcached:1.6
          ports:
            - {name: memcache, containerPort: 11211}
          readinessProbe:
            tcpSocket: {port: memcache}
            periodSeconds: 2
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: mcring
data:
  mcring.ini: |
    [proxy]
    listen = 127.0.0.1:11211
    admin_listen = 0.0.0.0:9150
    watch = on
    log_format = json

    [pool main]
    fleet = application
    ; Follows the number of replicas. A pod's place on the ring comes from its name.
    discover_srv = _memcache._tcp.memcached
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: application
spec:
  replicas: 2
  selector:
    matchLabels: {app: application}
  template:
    metadata:
      labels: {app: application}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9150"
    spec:
      initContainers:
        - name: mcring
          image: example.com/mcring:0.3.0
          restartPolicy: Always
          ports:
            - {name: mcring-admin, containerPort: 9150}
          volumeMounts:
            # Not with subPath, which would never see a change.
            - {name: mcring, mountPath: /etc/mcring, readOnly: true}
          startupProbe:
            httpGet: {path: /healthz, port: 9150}
            periodSeconds: 1
            failureThreshold: 60
          # There is no readinessProbe: a missing cache must not take the application out of service.
          livenessProbe:
            exec: {command: [mcring, ping, "127.0.0.1:11211"]}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 32Mi}
            # Above max_buffer_memory and max_hints together.
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      containers:
        - name: application
          image: example.com/application
          env:
            - {name: MEMCACHED_SERVERS, value: "127.0.0.1:11211"}
      volumes:
        - name: mcring
          configMap: {name: mcring}
