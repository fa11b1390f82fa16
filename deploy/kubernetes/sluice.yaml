apiVersion: v1
kind: Service
metadata: {name: sluice}
spec:
  selector: {app: sluice}
  ports:
    - {name: api, port: 8080}
    - {name: gateway, port: 8081} # open once the configuration has routes
---
# The nodes keep nothing of their own, so they need no volume and no fixed name.
apiVersion: apps/v1
kind: Deployment
metadata: {name: sluice}
spec:
  replicas: 2
  # Time for a new node to take over its share of the queues, before the next one goes.
  minReadySeconds: 10
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: sluice}
  template:
    metadata:
      labels: {app: sluice}
    spec:
      # Left on, enableServiceLinks would fill the environment with SLUICE_ variables.
      enableServiceLinks: false
      # The preStop sleep, and 30 s to drain.
      terminationGracePeriodSeconds: 35
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: sluice}
      containers:
        - name: sluice
          image: sluice
          env:
            - {name: ADMIN_TOKEN, valueFrom: {secretKeyRef: {name: secrets, key: ADMIN_TOKEN}}}
            - {name: CHECKOUT_TOKEN, valueFrom: {secretKeyRef: {name: secrets, key: CHECKOUT_TOKEN}}}
            - {name: WORKER_TOKEN, valueFrom: {secretKeyRef: {name: secrets, key: WORKER_TOKEN}}}
            - {name: METRICS_TOKEN, valueFrom: {secretKeyRef: {name: secrets, key: METRICS_TOKEN}}}
            - {name: NATS_PASSWORD, valueFrom: {secretKeyRef: {name: secrets, key: SLUICE_PASSWORD}}}
            - {name: REDIS_PASSWORD, valueFrom: {secretKeyRef: {name: secrets, key: REDIS_PASSWORD}}}
            - {name: SLUICE_NODE_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - name: SLUICE_NATS_URL
              value: nats://sluice:$(NATS_PASSWORD)@nats-0.nats:4222,nats://sluice:$(NATS_PASSWORD)@nats-1.nats:4222,nats://sluice:$(NATS_PASSWORD)@nats-2.nats:4222
            - {name: SLUICE_REDIS_URL, value: "redis://:$(REDIS_PASSWORD)@redis:6379"}
            - {name: SLUICE_REPLICAS, value: "3"}
          ports:
            - {name: api, containerPort: 8080}
            - {name: gateway, containerPort: 8081}
          livenessProbe:
            httpGet: {path: /healthz, port: api}
            timeoutSeconds: 5
          # Not /readyz: one broken queue, or NATS being away, would fail that on every node at once.
          readinessProbe:
            httpGet: {path: /readyz/node, port: api}
            periodSeconds: 2
            timeoutSeconds: 2
          # Requests keep coming until the Service has heard that the pod is leaving.
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          # No CPU limit: a throttled node falls short of its pace.
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/sluice}
      volumes:
        - {name: config, configMap: {name: sluice}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: sluice}
spec:
  maxUnavailable: 1
  # A node that is not ready serves nothing, and must not keep its machine from being drained.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app: sluice}
