"""Following a job over a connection that fails, which a real cluster does not do on request."""

import pytest

from subsim_ray.jobs import job as jobs
from subsim_ray.jobs.client import Unreachable
from subsim_ray.model.errors import InputWarning

RUNNING = {"submission_id": "subsim-a-1", "status": "RUNNING", "start_time": 0}


class Scripted:
    url = "http://head:8265"

    def __init__(self, *answers):
        self.answers = list(answers)

    def call(self, method, path):
        if (answer := self.answers.pop(0)) is None:
            raise Unreachable("Away.")
        return answer


def test_each_line_is_shown_once_across_a_lost_connection():
    start = "Running entrypoint for job subsim-a-1: python\nlevel 0\nlev"
    end = f"{start}el 1\nfor a report: subsim-ray report /on/the/head\ndone"
    client = Scripted(
        RUNNING, {"logs": start}, None, None, RUNNING | {"status": "SUCCEEDED"}, {"logs": end}
    )
    shown = []
    with pytest.warns(InputWarning, match="does not answer") as caught:
        ended = jobs.follow(client, jobs.Job.of(RUNNING), shown.append)
    assert shown == ["level 0\n", "level 1\ndone"]
    assert (ended.state, len(caught)) == ("succeeded", 1)


def test_a_cluster_that_stays_away_is_given_up(monkeypatch):
    monkeypatch.setattr(jobs, "_ABSENCE", -1)
    with pytest.raises(Unreachable, match="does not depend on this machine"):
        jobs.follow(Scripted(None), jobs.Job.of(RUNNING), print)
