"""The last stage of `newton` on tall data, which returns from the compressed f to the real one."""

from dataclasses import dataclass, replace

import jax.numpy as jnp

from ..._core.stage import Pass
from ..._core.status import Status
from ..._kernels.control import first_that, repeat_while
from ..finish.polish import Polish
from ..task import MAYBE_SADDLE, UNDECIDED, Ending, Handoff, Task


@dataclass(frozen=True, kw_only=True)
class Decompress(Pass):
    """After Newton's method on a compressed f: polishes again, with the real f's value and gradient at the answer."""

    polish: Polish

    def step(self, task: Task, best: Handoff) -> Handoff:
        compression = task.compression
        assert compression is not None
        task = replace(task, objective=compression.objective(compression.terms_at(task.expand(best.point))))
        ending = jnp.where(best.status == Status.NONFINITE, Ending.NONFINITE, Ending.DONE)
        is_saddle, verdict = best.ending == Ending.ON_SADDLE, best.status
        best = best._replace(
            start_value=jnp.full_like(best.start_value, jnp.inf), ending=ending, status=jnp.asarray(UNDECIDED)
        )
        unfinished = lambda state: ~self.polish.done(state.best)
        best = repeat_while(unfinished, lambda state: self.polish.step(task, state), self.polish.init(best)).best

        x = task.expand(best.point)
        value = compression.original.value(x)
        # If the two values disagree, the last step was too long for the compressed form to remain accurate.
        blur = (64 * task.epsilon) ** 2 * jnp.abs(jnp.sum(task.metric(best).diagonal * x * x))
        agrees = jnp.abs(value - best.point.value) <= 1e-3 * jnp.abs(value) + blur
        is_stationary = (best.status == Status.CONVERGED) | (best.status == MAYBE_SADDLE)
        status = first_that(
            (is_saddle, verdict), (~is_stationary, best.status), (agrees, Status.CONVERGED), otherwise=Status.STALLED
        )
        return best._replace(point=best.point._replace(value=value), status=status)
