rule_files: [../../../deploy/alerts.yaml]
tests:
  - name: a node goes down in a job that also has other programs
    interval: 1m
    input_series:
      - {series: 'up{job="pods", instance="gone"}', values: 1 0x10}
      - {series: 'ams_ready{job="pods", instance="gone"}', values: 1 stale}
      - {series: 'up{job="pods", instance="well"}', values: 1x10}
      - {series: 'ams_ready{job="pods", instance="well"}', values: 1x10}
      - {series: 'up{job="pods", instance="not-ams"}', values: 0x10}
      - {series: 'up{job="ams", instance="never-up"}', values: 0x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: AmsNotReady
        exp_alerts:
          - exp_labels: {severity: page, job: pods, instance: gone}
            exp_annotations: {summary: "gone is down or refuses requests; /readyz says why"}
          - exp_labels: {severity: page, job: ams, instance: never-up}
            exp_annotations: {summary: "never-up is down or refuses requests; /readyz says why"}
  - name: no node is scraped
    interval: 1m
    input_series:
      - {series: 'up{job="pods", instance="not-ams"}', values: 1x10}
    alert_rule_test:
      - eval_time: 10m
        alertname: AmsNotReady
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "Every node is down or refuses requests; /readyz says why"}
