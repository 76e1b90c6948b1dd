"""The center's half of the service (Algorithm 1): sessions, offers and the ledger."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from smc.checks import LARGEST, Array, SmcError, check_cost, check_covariance, check_vector
from smc.direct import fuse_direct
from smc.estimator import check_estimator
from smc.fusion import Fuse, Fused, fuse_as_current
from smc.levels import Level, alpha, alpha_for, as_box, find_box
from smc.messages import EndService, MessageA, MessageB, MessageC, Refusal
from smc.noise import NoiseFigures
from smc.offers import Lifetimes, Offer, OfferBook, condensed, expanded
from smc.plain import Reading, readings
from smc.problem import Problem
from smc.ranges import check_range, linearized
from smc.robust.center import RobustFusion, check_request
from smc.selection import Selector, choose, find_selector
from smc.selectors import certified

_FINEST = 1e-6
"""The smallest σ that an offer may claim. Beside a finer one, all other information would be rounded away."""


@dataclass
class Session:
    """One vehicle's use of the service."""

    opened: float
    heard: float
    level: Level
    fuse: Fuse = field(repr=False)


@dataclass
class _Account:
    """What outlives a session, so that an answer accepted just before an outage is still paid for."""

    served_at: float = -math.inf
    step: int | None = None
    unconfirmed: Sequence[Offer] = ()
    """What the answer to `step` bought."""


class Service:
    """Serves any number of vehicles. The same calls in the same order always give the same answers.

    A bad message is answered with a `Refusal`; only bad settings raise. An offer keeps for `max_age` seconds
    beyond its sensor's usual latency, and a session for `timeout` seconds of silence.
    """

    def __init__(
        self,
        levels: Mapping[int, Sequence[float]],
        *,
        selector: str | Selector = "certified",
        estimator: str = "paper",
        p: float = 0.95,
        figures: NoiseFigures | None = None,
        max_age: float = 0.25,
        timeout: float = 2.0,
        certificate: str = "ellipsoid",
    ) -> None:
        check_estimator(estimator)
        check_cost(max_age, "max_age")
        check_cost(timeout, "timeout")
        self._size = len(next(iter(levels.values()))) if levels else 4
        self._levels = {level: as_box(box, self._size).tolist() for level, box in levels.items()}
        alpha(p, self._size, certificate)
        self._selector, self._p, self._certificate = find_selector(selector), p, certificate
        self._robust, self._figures = estimator == "robust", figures or NoiseFigures()
        is_certified = getattr(self._selector, "same_as", self._selector) is certified
        self._is_usual = is_certified and self._size == 4 and not self._robust
        self._max_age, self._timeout = max_age, timeout
        self._lifetimes = Lifetimes(max_age, self._figures)
        self._books: dict[str, OfferBook] = {}
        self._accounts: dict[str, _Account] = {}
        self.sessions: dict[str, Session] = {}
        self.ledger: dict[str, float] = {}
        """What each provider is owed."""
        self.charged: dict[str, float] = {}
        """What each vehicle has been charged. It adds up to the same."""

    def offer(self, c: MessageC, now: float) -> Refusal | None:
        """Take in a sensor's offer."""
        try:
            if not c.measurement.y:
                raise SmcError("the measurement is empty")
            short = condensed(c, _FINEST**2) if self._is_usual else None
            if c.anchor is not None:
                check_range(c, self._size, _FINEST)
            elif short is None:
                c.measurement.check(self._size, _FINEST)
            check_cost(c.cost, "the cost")
            if not 1 <= c.inflation < LARGEST:
                raise SmcError(f"the inflation must be finite and at least 1, not {c.inflation}")
            if not -math.inf < c.captured <= now + self._max_age:
                raise SmcError(f"captured at {c.captured}, which cannot be when the time is {now:.3f}")
            if c.captured < now - (lifetime := self._lifetimes[c.sensor]):
                raise SmcError(
                    f"the frame is too old: offers keep for {lifetime:g} s. If it always comes so late, "
                    "give its sensor's `latency` in the noise figures"
                )
        except (SmcError, TypeError) as error:
            return Refusal(c.sensor, str(error))
        self._book(c.vehicle).add(short or c)
        return None

    def serve(self, a: MessageA, now: float) -> MessageB | Refusal:
        """Answer a request, opening the vehicle's session if it has none."""
        account = self._accounts.setdefault(a.vehicle, _Account())
        try:
            box, onboard = self._check(a, account, now)
        except (SmcError, TypeError) as error:
            return Refusal(a.vehicle, str(error))
        self._settle(a.vehicle, a.accepted)
        session = self.sessions.get(a.vehicle) or self._open(a, now)
        session.heard, session.level, account.served_at = now, a.level, a.time
        book = self._book(a.vehicle)
        book.forget(a.time)
        offers = book.live(a.time, reach_back=self._robust)
        try:
            scale = alpha_for(box, self._p, self._certificate)
            if not (b := fuse_direct(a, onboard, offers, box, scale) if onboard else None):
                linear = linearized([expanded(offer, a.vehicle) for offer in offers], a, robust=self._robust)
                b = session.fuse(a, linear, partial(self._buy, np.array(box), scale, a))
        except (SmcError, np.linalg.LinAlgError, ZeroDivisionError) as error:
            return Refusal(a.vehicle, f"no selection could be made: {error}")
        account.step, account.unconfirmed = a.step, [offer for offer in offers if offer.sensor in b.payments]
        return b

    def end(self, e: EndService) -> None:
        """Close a session, charging for its last answer if the vehicle used it."""
        account = self._accounts.setdefault(e.vehicle, _Account())
        if e.time is not None and e.time < account.served_at:
            return  # overtaken by a request of the vehicle's next session
        self._settle(e.vehicle, e.accepted)
        session = self.sessions.pop(e.vehicle, None)
        if session and e.time is not None and e.time <= session.heard + self._timeout:
            account.served_at = e.time  # a wilder time would shut the vehicle out until then

    def expire(self, now: float) -> list[str]:
        """Close the sessions of vehicles that have fallen silent, and return their names."""
        silent = [name for name, session in self.sessions.items() if now - session.heard > self._timeout]
        for name in silent:
            del self.sessions[name]
        for name in [name for name in self._books if name not in self.sessions]:
            self._books[name].forget(now - self._timeout)
            if not self._books[name]:
                del self._books[name]
        return silent

    def _open(self, a: MessageA, now: float) -> Session:
        fuse = RobustFusion(self._figures) if self._robust else fuse_as_current
        self.sessions[a.vehicle] = Session(now, now, a.level, fuse)
        return self.sessions[a.vehicle]

    def _book(self, vehicle: str) -> OfferBook:
        if vehicle not in self._books:
            self._books[vehicle] = OfferBook(self._lifetimes)
        return self._books[vehicle]

    def _check(self, a: MessageA, account: _Account, now: float) -> tuple[list[float], list[Reading] | None]:
        """The requested box if the request is sound, and its onboard readings if it is a usual one."""
        if not -math.inf < a.time <= now + self._timeout:
            raise SmcError(f"made at {a.time}, which cannot be when the time is {now:.3f}")
        if a.time <= account.served_at:
            raise SmcError(f"step {a.step} is a repeat, or was overtaken by a later message")
        check_vector(a.prior, self._size, "the prior")
        check_covariance(a.covariance, self._size, "the covariance")
        if not (onboard := readings(a.onboard) if self._is_usual else None):
            a.onboard.check(self._size)
        if self._robust:
            check_request(a)
        for index in a.angles:
            if not 0 <= index < self._size:
                raise SmcError(f"the angles {a.angles} are not indices of the state")
        if a.ceiling is not None and a.ceiling != math.inf:
            check_cost(a.ceiling, "the ceiling")
        known = self._levels.get(a.level) if isinstance(a.level, int) else None
        box: list[float] = known or find_box(a.level, self._levels, self._size).tolist()
        return box, onboard

    def _settle(self, vehicle: str, accepted: int | None) -> None:
        """Charge for the answer that the vehicle used. Any other was lost, and its frames stay on sale."""
        account = self._accounts[vehicle]
        bought = account.unconfirmed if accepted == account.step else ()
        account.unconfirmed = ()
        self._book(vehicle).mark_sold(bought)
        self.charged[vehicle] = self.charged.get(vehicle, 0.0) + sum(offer.cost for offer in bought)
        for offer in bought:
            self.ledger[offer.sensor] = self.ledger.get(offer.sensor, 0.0) + offer.cost

    def _buy(
        self,
        box: Array,
        scale: float,
        a: MessageA,
        offers: Sequence[MessageC],
        state: Array,
        P: Array,
        C: Array,
        V: Array,
        innovations: Array,
    ) -> Fused:
        """Select, then update in information form (6), where the chosen sensors simply add up."""
        weighted = np.linalg.solve(V, C).transpose(0, 2, 1)
        names, costs = [offer.sensor for offer in offers], np.array([offer.cost for offer in offers], float)
        problem = Problem(names, costs, weighted @ C, P, box, scale, a.vehicle, a.step, a.time)
        chosen, choice = choose(problem, self._selector, a.ceiling)
        evidence = chosen.dot((weighted @ innovations[:, :, None])[:, :, 0])
        return Fused(state + choice.covariance.dot(evidence), choice, box)
