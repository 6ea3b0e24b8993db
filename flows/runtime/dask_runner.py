"""Prefect's task runner for Dask, with a cheaper submission."""

from typing import Any

from prefect_dask.task_runners import DaskTaskRunner, PrefectDaskFuture


class DaskRunner(DaskTaskRunner):
    def submit(
        self, task: Any, parameters: dict[str, Any], wait_for: Any = None, dependencies: Any = None
    ) -> Any:
        """No two tasks are alike, so Dask need not pickle each again and again for its hash."""
        future = self.client.submit(
            task,
            parameters=parameters,
            wait_for=wait_for,
            dependencies=dependencies,
            return_type="state",
            pure=False,
        )
        return PrefectDaskFuture(wrapped_future=future, task_run_id=future.task_run_id)
