# Prometheus's settings for AMS. Keep alerts.yaml beside this file.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  # Under another job name, AmsNotReady misses a node that has not answered in the last week.
  - job_name: ams
    static_configs:
      # Each node's internal_listen, never a balancer's address. Agents go here too.
      - targets: ["10.0.0.11:10201", "10.0.0.12:10201"]
    # With kubernetes.yaml, in place of static_configs:
    # dns_sd_configs: [{names: [ams-nodes.ams.svc.cluster.local], type: A, port: 10201}]
    # Where the nodes have a certificate:
    # scheme: https
    # tls_config: {server_name: ams.example.com}
