"""The progress of preloads, where any replica can read it."""

from sqlalchemy import Connection, delete, insert, select, update

from cellcache_services.controller.store.tables import preloads
from cellcache_services.controller.views import PreloadView

KEPT_PRELOADS = 100
_ABANDONED_SECONDS = 15


def add(connection: Connection, job: PreloadView, now: float) -> None:
    connection.execute(insert(preloads).values(id=job.id, updated=now, body=job.model_dump_json()))
    latest = select(preloads.c.id).order_by(preloads.c.updated.desc()).limit(KEPT_PRELOADS)
    connection.execute(delete(preloads).where(preloads.c.id.not_in(latest)))


def write(connection: Connection, job: PreloadView, now: float) -> bool:
    """Record progress. False if the job has been removed, which is how it is cancelled."""
    recording = update(preloads).where(preloads.c.id == job.id)
    return connection.execute(recording.values(updated=now, body=job.model_dump_json())).rowcount > 0


def remove(connection: Connection, job_id: str) -> bool:
    return connection.execute(delete(preloads).where(preloads.c.id == job_id)).rowcount > 0


def read(connection: Connection, now: float, job_id: str | None = None) -> list[PreloadView]:
    """One job or all, the latest first. One whose controller has stopped writing is interrupted."""
    query = select(preloads.c.updated, preloads.c.body).order_by(preloads.c.updated.desc())
    jobs = []
    for updated, body in connection.execute(query.where(preloads.c.id == job_id) if job_id else query):
        jobs.append(job := PreloadView.model_validate_json(body))
        if job.state == "running" and now - updated > _ABANDONED_SECONDS:
            job.state = "interrupted"
    return jobs
