apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "iecdn.name" . }}
  labels: {{- include "iecdn.labels" . | nindent 4 }}
data:
  node.yaml: | {{- include "iecdn.config" . | nindent 4 }}
