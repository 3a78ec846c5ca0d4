# A whole installation around a simulated plant. Run deploy/make-secrets once before `up`.
# Ports are published on this machine's loopback only.
name: milops-rt

x-milops: &milops
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on: [mosquitto]
  configs:
    - { source: site, target: /etc/milops-rt/site.toml }
    - { source: network, target: /etc/milops-rt/network.inp }

services:
  controller:
    <<: *milops
    command: [run, /etc/milops-rt/site.toml]
    secrets: [controller]
    volumes: ["state:/var/lib/milops-rt"]
    ports: ["127.0.0.1:9465:9465"]

  plant:
    <<: *milops
    command:
      - simulate
      - /etc/milops-rt/site.toml
      - --demand-error=0.05
      - --set=mqtt.username=plant
      - --set=mqtt.password_file=/run/secrets/plant
    secrets: [plant]
    healthcheck: { disable: true }

  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    # Mosquitto wants to own its password and ACL files, so they are made in its volume.
    command:
      - sh
      - -ec
      - |
        sh /etc/milops-rt/hash-passwords /run/secrets /mosquitto/data/passwords
        install -m 600 /etc/milops-rt/acl /mosquitto/data/acl
        chown -R mosquitto:mosquitto /mosquitto/data
        exec mosquitto -c /etc/milops-rt/mosquitto.conf
    secrets: [controller, plant, operator]
    volumes: ["./mosquitto:/etc/milops-rt:ro", "mosquitto:/mosquitto/data"]
    ports: ["127.0.0.1:1883:1883"]

  prometheus:
    image: prom/prometheus:v2.53.4
    restart: unless-stopped
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:11.6.0
    restart: unless-stopped
    depends_on: [prometheus]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/milops-rt.json
    secrets: [grafana]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    ports: ["127.0.0.1:3000:3000"]

configs:
  site: { file: site.toml }
  network: { file: ../milops_rt/examples/two-pumps.inp }

secrets:
  controller: { file: secrets/controller }
  plant: { file: secrets/plant }
  operator: { file: secrets/operator }
  grafana: { file: secrets/grafana }

volumes:
  state:
  mosquitto:
  prometheus:
  grafana:
