global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [tarry.rules.yml]

scrape_configs:
  - job_name: tarry  # The alerts TarryDown and TarryRestarting expect this name.
    static_configs:
      - targets: ["tarry:9883"]
