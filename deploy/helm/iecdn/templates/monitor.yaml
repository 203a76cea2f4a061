{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "iecdn.name" . }}
  labels: {{- include "iecdn.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "iecdn.labels" . | nindent 6 }}
  endpoints:
    - port: admin
      interval: {{ .Values.serviceMonitor.interval }}
      honorLabels: true
      authorization:
        credentials: {name: {{ .Values.keysSecret | quote }}, key: admin.token}
{{- end }}
