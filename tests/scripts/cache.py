"""A solve under the persistent compilation cache. Arguments: its folder, and "hits" or "misses"."""

import sys

import jax

import jdspg
from tests.problems import N, ar, cor, noise

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))

# No penalty bounds this one, which only the stages on the host can tell.
solve = jax.jit(jdspg.solve)
assert int(solve(ar(N, 0.5), 0.1).status) == jdspg.Status.CONVERGED
assert int(solve(cor(noise(5, N)), 0.0).status) == jdspg.Status.UNBOUNDED
assert {"cache_hits", "cache_misses"} & set(events) == {f"cache_{sys.argv[2]}"}, events
print("finished")
