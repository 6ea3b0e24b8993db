# Scheduled reidentification on a Prefect worker that has pcsindy installed.
# With PREFECT_API_URL and the PCSINDY_ variables below set:
#   prefect work-pool create pcsindy --type process
#   prefect --no-prompt deploy --all --prefect-file infra/prefect.yaml
name: pcsindy

# The flow is an installed module, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: /

deployments:
  - name: fleet
    entrypoint: flows.scheduling.reidentify
    work_pool:
      name: pcsindy
    # The workspace's lock admits one run at a time, and one that comes due meanwhile is skipped.
    # A deployment's own limit would stay taken if the server were restarted during a run.
    concurrency_limit: null
    schedules:
      - cron: "{{ $PCSINDY_CRON }}"
        timezone: UTC
    parameters:
      fleet: "{{ $PCSINDY_FLEET }}"
      workspace: "{{ $PCSINDY_WORKSPACE }}"
      scheduler: "{{ $PCSINDY_SCHEDULER }}"
      scratch: "{{ $PCSINDY_SCRATCH }}"
