# The variant of kubernetes.yaml for two zones. Each key has a copy in both, and each application pod
# reads from its own. Replace the example.com images, and us-east-1a and us-east-1b with your zones.
#
# A restarted server needs time to get its copies back, during which no other may restart. So a pod
# serves at once but is ready only after ten minutes, a budget lets one pod in all be unready, and a
# new image restarts nothing by itself. docs/discovery.md has the commands for an upgrade.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: memcached
spec:
  maxUnavailable: 1
  selector:
    matchExpressions:
      - {key: app, operator: In, values: [memcached-a, memcached-b]}
---
apiVersion: v1
kind: Service
metadata:
  name: memcached-a
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: memcached-a, in-ring: "yes"}
  ports:
    - {name: memcache, port: 11211}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: memcached-a
spec:
  serviceName: memcached-a
  replicas: 2
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app: memcached-a}
  template:
    metadata:
      labels: {app: memcached-a, in-ring: "yes"}
    spec:
      nodeSelector: {topology.kubernetes.io/zone: us-east-1a}
      containers:
        - name: memcached
          image: memcached:1.6
          ports:
            - {name: memcache, containerPort: 11211}
          readinessProbe:
            tcpSocket: {port: memcache}
            initialDelaySeconds: 600
---
apiVersion: v1
kind: Service
metadata:
  name: memcached-b
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: memcached-b, in-ring: "yes"}
  ports:
    - {name: memcache, port: 11211}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: memcached-b
spec:
  serviceName: memcached-b
  replicas: 2
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app: memcached-b}
  template:
    metadata:
      labels: {app: memcached-b, in-ring: "yes"}
    spec:
      nodeSelector: {topology.kubernetes.io/zone: us-east-1b}
      containers:
        - name: memcached
          image: memcached:1.6
          ports:
            - {name: memcache, containerPort: 11211}
          readinessProbe:
            tcpSocket: {port: memcache}
            initialDelaySeconds: 600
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
    replicas = 2
    discover_srv = _memcache._tcp.memcached-a zone=us-east-1a
    discover_srv = _memcache._tcp.memcached-b zone=us-east-1b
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
          env:
            # Kubernetes 1.35 and later copy this label from the node to the pod. On earlier ones,
            # run one Deployment for each zone, with a nodeSelector and a fixed value.
            - name: MCRING_ZONE
              valueFrom:
                fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}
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
