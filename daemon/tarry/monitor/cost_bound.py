"""The most that a stream's policy allows its served batches to have cost."""

from fractions import Fraction
from weakref import WeakKeyDictionary

from tarry.core.policies.adaptive.policy import Adaptive
from tarry.core.policies.base import Policy, Rule
from tarry.core.policies.envelope import Envelope
from tarry.engine.effects import Served


def factor(policy: Policy) -> Fraction | None:
    """The multiple of the optimum that `policy` promises in every run, if it promises one."""
    if isinstance(policy, Adaptive):
        return Fraction(2)
    if isinstance(policy, Envelope) and policy.theta:
        return 1 + 1 / policy.theta
    return None


class CostBound:
    """One stream's bound so far: a multiple of OPT, plus F, H and each rule's surplus.

    Each batch counts under the rule that served it, so the sums outlast reloads, newly learned
    costs and shards.
    """

    def __init__(self) -> None:
        self.bound = 0
        self.overrules = 0
        self._counted: WeakKeyDictionary[Rule, tuple[int, int]] = WeakKeyDictionary()
        self._policy: Policy | None = None  # of the last batch, since fractions are slow
        self._factor: Fraction | None = None

    def count(self, served: Served) -> None:
        if served.policy is not self._policy:
            self._policy, self._factor = served.policy, factor(served.policy)
        batch, rule, times = served.batch, served.rule, self._factor
        if times is None:  # it must neither break nor loosen the promise of a later policy
            self.bound += batch.cost
            return
        forced = batch.service_cost if batch.forced else 0
        over, under = times.as_integer_ratio()
        self.bound += (batch.optimum * over + under - 1) // under + forced + batch.held
        if rule.surplus:
            surplus, overruled = self._counted.get(rule, (0, 0))
            self._counted[rule] = rule.surplus, rule.overruled
            self.bound += rule.surplus - surplus
            self.overrules += rule.overruled - overruled
