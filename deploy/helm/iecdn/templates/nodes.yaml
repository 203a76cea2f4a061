apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "iecdn.name" . }}
  labels: {{- include "iecdn.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  serviceName: {{ include "iecdn.name" . }}-peers
  podManagementPolicy: Parallel
  minReadySeconds: 15
  selector:
    matchLabels: {{- include "iecdn.labels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "iecdn.labels" . | nindent 8 }}
      annotations:
        checksum/config: {{ include "iecdn.config" . | sha256sum | quote }}
    spec:
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      # Variables such as IECDN_PORT are not keys of the config.
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532, fsGroupChangePolicy: OnRootMismatch}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "iecdn.labels" . | nindent 14 }}
      containers:
        - name: iecdn
          image: {{ .Values.image | quote }}
          imagePullPolicy: {{ .Values.imagePullPolicy }}
          args: [node, --config, /etc/iecdn/node.yaml]
          ports:
            - {name: http, containerPort: 8080}
            - {name: https, containerPort: 8443}
            - {name: admin, containerPort: 9080}
          readinessProbe: {httpGet: {path: /readyz, port: admin}, periodSeconds: 2}
          livenessProbe: {httpGet: {path: /healthz, port: admin}, periodSeconds: 10, failureThreshold: 6}
          resources: {{ toJson .Values.resources }}
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /etc/iecdn}
            - {name: keys, mountPath: /run/iecdn}
            - {name: data, mountPath: /var/lib/iecdn}
      volumes:
        - name: config
          configMap: {name: {{ include "iecdn.name" . }}}
        - name: keys
          secret: {secretName: {{ .Values.keysSecret | quote }}, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources: {requests: {storage: {{ .Values.storage.size | quote }}}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "iecdn.name" . }}
  labels: {{- include "iecdn.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "iecdn.labels" . | nindent 6 }}
