# For `promtool test rules`. In each test, job "ok" comes close to the alert and job "bad" fires it.
rule_files: [../../conf/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'mcring_server_up{job="bad", instance="1", pool="p", server="a"}', values: 1 0 0 0}
      - {series: 'mcring_server_up{job="bad", instance="2", pool="p", server="a"}', values: 1 1 1 1}
      - {series: 'mcring_server_up{job="ok", instance="1", pool="p", server="a"}', values: 1 0 1 0}
      - {series: 'mcring_last_reload_successful{job="bad", instance="1"}', values: 1 0 0 0}
      - {series: 'mcring_last_reload_successful{job="ok", instance="1"}', values: 1 0 0 1}
    alert_rule_test:
      - eval_time: 3m
        alertname: McringServerDown
        exp_alerts:
          - exp_labels: {job: bad, pool: p, server: a, severity: warning}
            exp_annotations: {summary: a is down for 1 of the proxies}
      - eval_time: 3m
        alertname: McringReloadFailed
        exp_alerts:
          - exp_labels: {job: bad, instance: "1", severity: warning}
            exp_annotations: {summary: 1 still runs its previous configuration; see its log}

  - interval: 1m
    input_series:
      - {series: 'mcring_server_requests_total{job="bad", pool="p", server="a"}', values: 0+8000x30}
      - {series: 'mcring_server_requests_total{job="bad", pool="p", server="b"}', values: 0+2000x30}
      - {series: 'mcring_server_weight_ratio{job="bad", pool="p", server="a"}', values: 0.5+0x30}
      - {series: 'mcring_server_weight_ratio{job="bad", pool="p", server="b"}', values: 0.5+0x30}
      - {series: 'mcring_server_requests_total{job="ok", pool="p", server="a"}', values: 0+8000x30}
      - {series: 'mcring_server_requests_total{job="ok", pool="p", server="b"}', values: 0+2000x30}
      - {series: 'mcring_server_weight_ratio{job="ok", pool="p", server="a"}', values: 0.75+0x30}
      - {series: 'mcring_server_weight_ratio{job="ok", pool="p", server="b"}', values: 0.25+0x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: McringServerOverloaded
        exp_alerts:
          - exp_labels: {job: bad, pool: p, server: a, severity: warning}
            exp_annotations: {summary: a has over 1.5 times its expected load; look for a hot key}
      - eval_time: 25m
        alertname: McringPoolImbalanced
        exp_alerts:
          - exp_labels: {job: bad, pool: p, severity: warning}
            exp_annotations: {summary: The loads in pool p vary by over 30%}

  - interval: 1m
    input_series:
      - {series: 'mcring_hits_total{job="bad"}', values: 0+1000x30 30700+700x15}
      - {series: 'mcring_misses_total{job="bad"}', values: 0+0x30 300+300x15}
      - {series: 'mcring_ring_version{job="bad"}', values: 1+0x30 2+0x15}
      - {series: 'mcring_hits_total{job="ok"}', values: 0+1000x30 30700+700x15}
      - {series: 'mcring_misses_total{job="ok"}', values: 0+0x30 300+300x15}
      - {series: 'mcring_ring_version{job="ok"}', values: 1+0x46}
    alert_rule_test:
      - eval_time: 42m
        alertname: McringHitRateFellAfterRingChange
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations: {summary: The hit rate has fallen by over a tenth since the ring changed}

  - interval: 1m
    input_series:
      - {series: 'mcring_ring_fingerprint{job="bad", instance="1", pool="p"}', values: 4000000001+0x9}
      - {series: 'mcring_ring_fingerprint{job="bad", instance="2", pool="p"}', values: 4000000002+0x9}
      - {series: 'mcring_ring_fingerprint{job="ok", instance="1", pool="p"}', values: 7+0x3 8+0x5}
      - {series: 'mcring_ring_fingerprint{job="ok", instance="2", pool="p"}', values: 7+0x5 8+0x3}
    alert_rule_test:
      - eval_time: 9m
        alertname: McringRingsDisagree
        exp_alerts:
          - exp_labels: {job: bad, pool: p, severity: critical}
            exp_annotations: {summary: Proxies put the keys of pool p on different servers}

  - interval: 1m
    input_series:
      - {series: 'mcring_migration_servers_remaining{job="bad"}', values: 2+0x30}
      - {series: 'mcring_migration_keys_moved_total{job="bad", by="mover"}', values: 5+0x30}
      - {series: 'mcring_migration_keys_moved_total{job="bad", by="request"}', values: 5+9x30}
      - {series: 'mcring_migration_servers_remaining{job="ok", instance="1"}', values: 2+0x30}
      - {series: 'mcring_migration_keys_moved_total{job="ok", instance="2", by="mover"}', values: 5+9x30}
    alert_rule_test:
      - eval_time: 25m
        alertname: McringMigrationStalled
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations:
              summary: A migration has moved nothing for 15 minutes; see migration_sources in /status

  - interval: 1m
    input_series:
      - {series: 'mcring_fleet_changes_held_up{job="bad", instance="1"}', values: 1+0x20 0+0x20}
      - {series: 'mcring_fleet_changes_held_up{job="bad", instance="2"}', values: 0+0x15 1+0x25}
      - {series: 'mcring_fleet_changes_held_up{job="ok", instance="1"}', values: 1+0x25 0 1+0x14}
      - {series: 'mcring_fleet_records_unusable{job="bad", instance="1"}', values: 0 1 1 1}
      - {series: 'mcring_fleet_records_unusable{job="ok", instance="1"}', values: 0 1 0 1}
      - {series: 'mcring_fleet_changes_too_small{job="bad", instance="1"}', values: 0 1}
      - {series: 'mcring_fleet_changes_too_small{job="ok", instance="1"}', values: 0 0}
    alert_rule_test:
      - eval_time: 1m
        alertname: McringFleetChangeTooSmall
        exp_alerts:
          - exp_labels: {job: bad, severity: critical}
            exp_annotations:
              summary: The new servers could hold less than half of the cache; roll the list back
      - eval_time: 35m
        alertname: McringFleetChangeHeldUp
        exp_alerts:
          - exp_labels: {job: bad, severity: warning}
            exp_annotations:
              summary: Proxies have had different server lists for 30 minutes; see held_up_by in /status
      - eval_time: 3m
        alertname: McringFleetRecordUnusable
        exp_alerts:
          - exp_labels: {job: bad, instance: "1", severity: critical}
            exp_annotations: {summary: 1 serves only misses for a pool; see its log}

  - interval: 1m
    input_series:
      - {series: 'mcring_server_copies_complete{job="bad", pool="p", server="a"}', values: 1 0+0x70}
      - {series: 'mcring_server_copies_complete{job="ok", pool="p", server="a"}', values: 0+0x50 1 0+0x20}
    alert_rule_test:
      - eval_time: 65m
        alertname: McringCopiesMissing
        exp_alerts:
          - exp_labels: {job: bad, pool: p, server: a, severity: warning}
            exp_annotations: {summary: a has lacked copies for an hour; see copies in /status}

  # Two applications in one job, which only their fleet tells apart. One has a stalled migration.
  - interval: 1m
    input_series:
      - {series: 'mcring_fleet_info{job="pods", instance="shop", fleet="shop"}', values: 1+0x30}
      - {series: 'mcring_ring_fingerprint{job="pods", instance="shop", pool="main"}', values: 1+0x30}
      - {series: 'mcring_server_requests_total{job="pods", instance="shop", pool="main", server="shop"}', values: 0+9000x30}
      - {series: 'mcring_server_weight_ratio{job="pods", instance="shop", pool="main", server="shop"}', values: 1+0x30}
      - {series: 'mcring_migration_servers_remaining{job="pods", instance="shop"}', values: 1+0x30}
      - {series: 'mcring_migration_keys_moved_total{job="pods", instance="shop", by="mover"}', values: 0+9x30}
      - {series: 'mcring_fleet_info{job="pods", instance="blog", fleet="blog"}', values: 1+0x30}
      - {series: 'mcring_ring_fingerprint{job="pods", instance="blog", pool="main"}', values: 2+0x30}
      - {series: 'mcring_server_requests_total{job="pods", instance="blog", pool="main", server="blog"}', values: 0+1000x30}
      - {series: 'mcring_server_weight_ratio{job="pods", instance="blog", pool="main", server="blog"}', values: 1+0x30}
      - {series: 'mcring_migration_servers_remaining{job="pods", instance="blog"}', values: 1+0x30}
      - {series: 'mcring_migration_keys_moved_total{job="pods", instance="blog", by="mover"}', values: 0+0x30}
    alert_rule_test:
      - {eval_time: 25m, alertname: McringRingsDisagree, exp_alerts: []}
      - {eval_time: 25m, alertname: McringPoolImbalanced, exp_alerts: []}
      - eval_time: 25m
        alertname: McringMigrationStalled
        exp_alerts:
          - exp_labels: {job: pods, fleet: blog, severity: warning}
            exp_annotations:
              summary: A migration has moved nothing for 15 minutes; see migration_sources in /status

  # Two applications in one job, which only their label `app` tells apart. One has a stalled migration.
  - interval: 1m
    input_series:
      - {series: 'mcring_ring_fingerprint{job="pods", instance="shop", app="shop", pool="main"}', values: 1+0x30}
      - {series: 'mcring_server_requests_total{job="pods", instance="shop", app="shop", pool="main", server="shop"}', values: 0+9000x30}
      - {series: 'mcring_server_weight_ratio{job="pods", instance="shop", app="shop", pool="main", server="shop"}', values: 1+0x30}
      - {series: 'mcring_migration_servers_remaining{job="pods", instance="shop", app="shop"}', values: 1+0x30}
      - {series: 'mcring_migration_keys_moved_total{job="pods", instance="shop", app="shop", by="mover"}', values: 0+9x30}
      - {series: 'mcring_ring_fingerprint{job="pods", instance="blog", app="blog", pool="main"}', values: 2+0x30}
      - {series: 'mcring_server_requests_total{job="pods", instance="blog", app="blog", pool="main", server="blog"}', values: 0+1000x30}
      - {series: 'mcring_server_weight_ratio{job="pods", instance="blog", app="blog", pool="main", server="blog"}', values: 1+0x30}
      - {series: 'mcring_migration_servers_remaining{job="pods", instance="blog", app="blog"}', values: 1+0x30}
      - {series: 'mcring_migration_keys_moved_total{job="pods", instance="blog", app="blog", by="mover"}', values: 0+0x30}
    alert_rule_test:
      - {eval_time: 25m, alertname: McringRingsDisagree, exp_alerts: []}
      - {eval_time: 25m, alertname: McringPoolImbalanced, exp_alerts: []}
      - eval_time: 25m
        alertname: McringMigrationStalled
        exp_alerts:
          - exp_labels: {job: pods, app: blog, severity: warning}
            exp_annotations:
              summary: A migration has moved nothing for 15 minutes; see migration_sources in /status

  # Two applications in one job, which only their namespace tells apart. One has a stalled migration.
  - interval: 1m
    input_series:
      - {series: 'mcring_ring_fingerprint{job="pods", instance="shop", namespace="shop", pool="main"}', values: 1+0x30}
      - {series: 'mcring_server_requests_total{job="pods", instance="shop", namespace="shop", pool="main", server="shop"}', values: 0+9000x30}
      - {series: 'mcring_server_weight_ratio{job="pods", instance="shop", namespace="shop", pool="main", server="shop"}', values: 1+0x30}
      - {series: 'mcring_migration_servers_remaining{job="pods", instance="shop", namespace="shop"}', values: 1+0x30}
      - {series: 'mcring_migration_keys_moved_total{job="pods", instance="shop", namespace="shop", by="mover"}', values: 0+9x30}
      - {series: 'mcring_ring_fingerprint{job="pods", instance="blog", namespace="blog", pool="main"}', values: 2+0x30}
      - {series: 'mcring_server_requests_total{job="pods", instance="blog", namespace="blog", pool="main", server="blog"}', values: 0+1000x30}
      - {series: 'mcring_server_weight_ratio{job="pods", instance="blog", namespace="blog", pool="main", server="blog"}', values: 1+0x30}
      - {series: 'mcring_migration_servers_remaining{job="pods", instance="blog", namespace="blog"}', values: 1+0x30}
      - {series: 'mcring_migration_keys_moved_total{job="pods", instance="blog", namespace="blog", by="mover"}', values: 0+0x30}
    alert_rule_test:
      - {eval_time: 25m, alertname: McringRingsDisagree, exp_alerts: []}
      - {eval_time: 25m, alertname: McringPoolImbalanced, exp_alerts: []}
      - eval_time: 25m
        alertname: McringMigrationStalled
        exp_alerts:
          - exp_labels: {job: pods, namespace: blog, severity: warning}
            exp_annotations:
              summary: A migration has moved nothing for 15 minutes; see migration_sources in /status
