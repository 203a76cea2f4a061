{{- define "iecdn.name" -}}
{{ .Release.Name | trunc 50 | trimSuffix "-" }}
{{- end }}

{{- define "iecdn.labels" -}}
app.kubernetes.io/name: iecdn
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "iecdn.config" -}}
{{- if not .Values.config.sites }}{{ fail "set config.sites to your hosts and their origins" }}{{ end }}
{{- $own := dict "role" "node" "listen" ":8080" "admin" ":9080" "data_dir" "/var/lib/iecdn/node" }}
{{- $_ := set $own "peers" (printf "%s-peers.%s.svc.%s" (include "iecdn.name" .) .Release.Namespace .Values.clusterDomain) }}
{{- $_ := set $own "expect_peers" (int .Values.replicas) }}
{{- $_ := set $own "network_key_file" "/run/iecdn/network.key" }}
{{- $_ := set $own "content_key_file" "/run/iecdn/content.key" }}
{{- $_ := set $own "admin_token_file" "/run/iecdn/admin.token" }}
{{- if .Values.service.httpsPort }}{{ $_ := set $own "listen_tls" ":8443" }}{{ end }}
{{- range keys $own }}{{ if hasKey $.Values.config . }}{{ fail (printf "the chart sets config.%s itself" .) }}{{ end }}{{ end }}
{{- merge $own .Values.config | toYaml }}
{{- end }}
