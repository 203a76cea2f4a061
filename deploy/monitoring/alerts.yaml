groups:
  - name: iecdn
    rules:
      - alert: IECDNNodeDown
        expr: up{job=~".*iecdn.*"} == 0 or (up == 0 and on (job, instance) last_over_time(iecdn_node_up[1d]))
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The node at {{ $labels.instance }} does not answer."}
      - alert: IECDNCertificateExpiring
        expr: iecdn_certificate_expiring == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} has a certificate or an identity that is about to expire."}
      - alert: IECDNCertificateMissing
        expr: iecdn_certificates_missing > 0
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.node }} has no certificate for {{ $value }} of its names. Its log says why."}
      - alert: IECDNNodeIsolated
        expr: iecdn_neighbours == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.node }} has no neighbour. Its log says why."}
      - alert: IECDNServerErrors
        expr: sum by (node) (rate(iecdn_http_requests_total{code="5xx"}[5m])) / sum by (node) (rate(iecdn_http_requests_total[5m])) > 0.02
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.node }} answers {{ $value | humanizePercentage }} of requests with 5xx."}
      - alert: IECDNOriginFailing
        expr: sum by (node) (rate(iecdn_origin_requests_total{code="failed"}[5m])) / sum by (node) (rate(iecdn_origin_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.node }} gets no answer to {{ $value | humanizePercentage }} of its upstream requests."}
      - alert: IECDNNoNRS
        expr: iecdn_nrs_connected == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} can't reach the NRS, so it sees no purge and no replica."}
      - alert: IECDNNRSWithoutStore
        expr: iecdn_nrs_store_up == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.node }} can't write to Redis or its disk, so it takes no purge."}
      - alert: IECDNBehindOnPurges
        expr: scalar(max(iecdn_purge_log_position offset 1m)) - iecdn_purge_log_position > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} lacks {{ $value }} purges that others have applied."}
      - alert: IECDNDiskFailing
        expr: iecdn_disk_failing == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} has a disk that takes no writes. Its log names it."}
      - alert: IECDNBadSegments
        expr: increase(iecdn_pull_retries_total{reason="bad_segment"}[10m]) > 10
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.node }} drops segments: a router is faulty, or a content key was retired."}
      - alert: IECDNSiteErrors
        expr: sum by (site) (rate(iecdn_site_errors_total[5m])) / sum by (site) (rate(iecdn_site_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.site }} answers {{ $value | humanizePercentage }} of requests with 5xx."}
