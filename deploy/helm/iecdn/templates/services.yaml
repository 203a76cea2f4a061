apiVersion: v1
kind: Service
metadata:
  name: {{ include "iecdn.name" . }}
  labels: {{- include "iecdn.labels" . | nindent 4 }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "iecdn.labels" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
    {{- if .Values.service.httpsPort }}
    - {name: https, port: {{ .Values.service.httpsPort }}, targetPort: https}
    {{- end }}
---
# Its name stands for all nodes, also those that are not ready yet.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "iecdn.name" . }}-peers
  labels: {{- include "iecdn.labels" . | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "iecdn.labels" . | nindent 4 }}
  ports:
    - {name: peers, port: 7400}
    - {name: peers-quic, port: 7400, protocol: UDP}
    - {name: admin, port: 9080}
