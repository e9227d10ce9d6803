"""Routing many requests at once is only quicker."""

import pytest

from cellcache.planning import Router, Site, make_plan
from cellcache_loadgen.traces import generate


@pytest.mark.parametrize("strategy", ["hash", "adaptive", "random"])
def test_a_batch_goes_where_its_requests_would_go_one_by_one(strategy):
    history = generate(requests=1000, users=40, objects=100).history()
    sites = [Site(id=f"cell-{number}", capacity=1 << 20) for number in range(5)]
    plan = make_plan(strategy, history.take(slice(200)), sites)
    users, keys = [history.users[n] for n in history.user], [history.objects[n] for n in history.object]
    single, batched = Router(plan), Router(plan)
    for down in ([], ["cell-1"], []):
        single.set_down(down)
        batched.set_down(down)
        assert batched.route_all(users, keys) == list(map(single.route, users, keys))
