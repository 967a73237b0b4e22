"""The flows into and out of the tank, converted to channels."""

from collections import Counter
from collections.abc import Callable, Iterator

from bioreactor_jax.errors import InputError
from bioreactor_jax.model.declaration import VOLUME, Declaration
from bioreactor_jax.model.expression import ONE, ZERO, Expression, name
from bioreactor_jax.model.scheme import Channel, Setting


class Flows:
    """The feeds, outflow, bleed and evaporation of a reactor.

    Feeds add species. The bleed removes whole broth, the outflow only the fraction that is not retained, and
    evaporation only water. `unfolded` replaces the name of an expression or setting by its definition.
    """

    def __init__(
        self, declaration: Declaration, setting: Setting, unfolded: Callable[[Expression], Expression]
    ) -> None:
        self.setting, self.unfolded = setting, unfolded
        self.species, self.coupled = list(declaration["species"]), declaration["noise"].get("flows") == "coupled"
        self.has_volume = "volume" in declaration["reactor"]
        self.main = setting("reactor.inflow") or setting("reactor.dilution")
        self.outflow, self.bleed, self.evaporation = (
            setting(f"reactor.{key}") or ZERO for key in ("outflow", "bleed", "evaporation")
        )
        self.main_contents = {title: feed for title in self.species if (feed := setting(f"{title}.feed"))}
        for title in self.main_contents if self.main is None else ():
            raise InputError(f"[species] {title} has a feed, but [reactor] gives no `dilution` or `inflow`.")
        self.contents = {
            feed: {title: name(f"feeds.{feed}.contains.{title}") for title in entry["contains"]}
            for feed, entry in declaration.get("feeds", {}).items()
        }
        self.rates = {feed: rate for feed in self.contents if (rate := setting(f"feeds.{feed}.rate"))}
        self.retained = {title: share for title in self.species if (share := setting(f"{title}.retained"))}
        self.inflow = sum(self.rates.values(), self.main or ZERO)

    @property
    def dilution(self) -> Expression | None:
        return None if self.inflow == ZERO else self._per_volume(self.inflow)

    @property
    def volume_change(self) -> Expression:
        return self.inflow - self.outflow - self.bleed - self.evaporation if self.has_volume else ZERO

    @property
    def change_concentrations(self) -> bool:
        return self.inflow != ZERO or self.evaporation != ZERO or bool(self.retained and self.outflow != ZERO)

    @property
    def concentrations(self) -> dict[str, Expression]:
        """For each species that is fed, the sum of its concentrations in all feeds."""
        tables = (self.main_contents, *self.contents.values())
        sums = {title: sum((table.get(title, ZERO) for table in tables), ZERO) for title in self.species}
        return {title: total for title, total in sums.items() if total != ZERO}

    def channels(self) -> Iterator[Channel]:
        """Return the channels of all flows. With a volume, a loss has noise only if it leaves the tank."""
        return self._coupled_channels() if self.coupled else self._split_channels()

    def _split_channels(self) -> Iterator[Channel]:
        size = self.setting("noise.size")
        for index, title in enumerate(self.species):
            if (supply := self._supply(title)) != ZERO:
                own_size = self.setting(f"{title}.inflow_size") or size
                yield Channel(f"the inflow of {title}", supply, ((index, ONE),), own_size)
        for index, title in enumerate(self.species):
            rate = (self.dilution or ZERO) * self._carried(title) - self._thickening(title)
            random = self._leaving(self.outflow, self._carried(title)) + self._leaving(self.bleed, name(title))
            own_size = self.setting(f"{title}.outflow_size") or size
            yield Channel(f"the outflow of {title}", rate, ((index, -ONE),), own_size, self._random(random))

    def _coupled_channels(self) -> Iterator[Channel]:
        def channel(label: str, rate: Expression, amounts: dict, random: Expression | None = None) -> Channel:
            jump = tuple((self.species.index(title), amount) for title, amount in amounts.items() if amount != ZERO)
            return Channel(label, rate, jump, self.setting("noise.size"), random)

        carried = {title: -ONE * self._carried(title) for title in self.species}
        channels = [
            channel("the inflow", self._per_volume(self.main or ZERO), self.main_contents),
            *(channel(f"the feed {feed}", self._per_volume(r), self.contents[feed]) for feed, r in self.rates.items()),
            channel("the outflow", self.dilution or ZERO, carried, self._random(self._per_volume(self.outflow))),
            channel("the change of volume", ONE, {title: self._thickening(title) for title in self.species}, ZERO),
        ]
        if self.bleed != ZERO:
            bled = {title: -name(title) for title in self.species}
            channels.append(channel("the bleed", ZERO, bled, self._per_volume(self.bleed)))
        return (channel for channel in channels if channel.jump)

    def _per_volume(self, flow: Expression) -> Expression:
        return flow / name(VOLUME) if self.has_volume and flow != ZERO else flow

    def _random(self, rate: Expression) -> Expression | None:
        return rate if self.has_volume else None

    def _leaving(self, flow: Expression, concentration: Expression) -> Expression:
        return ZERO if flow == ZERO else self._per_volume(flow) * concentration

    def _carried(self, title: str) -> Expression:
        """Return the concentration of a species in the outflow."""
        return (self.setting(f"{title}.washout") or ONE - self.retained.get(title, ZERO)) * name(title)

    def _thickening(self, title: str) -> Expression:
        """Return the rate at which evaporation and retention raise a concentration.

        It corrects the usual loss, which is the dilution rate times the concentration in the outflow.
        """
        gain = self.evaporation
        if self.has_volume and title in self.retained:
            gain = gain + self.retained[title] * (self.outflow - self.inflow)
        return self._leaving(gain, name(title))

    def _supply(self, title: str) -> Expression:
        rates = ((rate, self.contents[feed].get(title)) for feed, rate in self.rates.items())
        of_feeds = self._per_volume(sum((rate * content for rate, content in rates if content), ZERO))
        if self.main is None or title not in self.main_contents:
            return of_feeds
        # For a mixture such as 500 F / (F + G), cancel the divisor against the total flow, which may be zero.
        mixture = self.unfolded(self.main_contents[title])
        if mixture.operator == "divide" and self._addends(mixture.arguments[1]) == self._addends(self.main):
            return self._per_volume(mixture.arguments[0]) + of_feeds
        return self._per_volume(self.main) * self.main_contents[title] + of_feeds

    def _addends(self, formula: Expression) -> Counter[Expression]:
        formula = self.unfolded(formula)
        return (
            sum(map(self._addends, formula.arguments), Counter()) if formula.operator == "add" else Counter([formula])
        )
