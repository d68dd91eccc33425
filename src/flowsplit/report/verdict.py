"""The verdict of `flowsplit compare` in words, and what it takes for granted."""

from flowsplit.compare.advice import NOTICEABLE, POOLED, Advice, PolicyScore, harms_streams
from flowsplit.compare.comparison import Comparison
from flowsplit.compare.transfers.demand import STREAM_RATE, STREAM_SECONDS
from flowsplit.compare.transfers.trials import OfferedLoad
from flowsplit.compare.trust import FEW_INTERVALS
from flowsplit.compare.verdicts import Direction
from flowsplit.core.statistics import clearly_below
from flowsplit.core.units import counted, show_percent, show_rate, show_time
from flowsplit.live.config.relay import CROWDED
from flowsplit.report.policies import in_words

MODES = {"nat": "behind NAT", "routed": "when routed"}

_FEW_TRANSFERS = 100  # with fewer, one large transfer decides the mean
_NO_FLOOR = 0.02  # of the static inaccuracy
_IDLE = 0.05  # of the capacity: nineteen transfers in twenty then have their path to themselves
_SOME_BYTES = 0.005  # less is shown as 0%


def conclusion(result: Comparison) -> list[str]:
    main, *others = result.directions
    if result.too_short:
        return [
            f"{result.too_short} No policy is recommended, and the figures are a rough guide.",
            *filter(None, [_load(result)]),
        ]
    lines = [_advised(result, advice) for advice in main.advice]
    lines.append(_against_the_capture(result))
    if result.advice.measure == "inaccuracy" and result.input.format != "model":
        lines += _untimed(result)
    usage = main.usage
    if usage and usage.rate >= usage.capacity:
        lines.insert(0, _load(result))
    else:
        lines.append(_load(result) if usage else _diagnosis(result))
    lines.append(_with_a_relay(result))
    lines += [_other_way(direction) for direction in others]
    if result.input.records:
        lines.append(
            "Flow records hide bursts and pauses, which may flatter policies that move flows. "
            "Confirm with a capture."
        )
    return [line for line in lines if line]


def assumptions(result: Comparison) -> list[str]:
    notes = [_directions(result)]
    usage = result.directions[0].usage
    settings = result.settings
    if usage:
        notes += [_kinds_of_flow(usage, result.input.records), _delays(result, usage)]
        if usage.recorded and (under_way := usage.recorded.under_way):
            notes.append(
                f"{counted(under_way, 'flow')} began before the capture. They load the paths, but "
                "do not count as new transfers."
            )
        sends = any(direction.name == "outbound" for direction in result.directions)
        if sends and all(line.upload == line.capacity for line in settings.lines):
            notes.append("Uploads are as fast as downloads (--line NAME:upload=RATE).")
        if 0 < usage.transfers < _FEW_TRANSFERS:
            notes.append("So few transfers say little about other days. Give a longer file.")
    return [note for note in notes if note]


def _kinds_of_flow(usage: OfferedLoad, from_records: bool) -> str:
    text = f"Transfers, which go as fast as they can: {usage.transfers:,}."
    if usage.streams:
        text += (
            f" Streams such as calls and video, which keep their own rate: {usage.streams:,}, of "
            f"{show_rate(usage.stream_rate)} in all."
        )
    if usage.streams and from_records:
        text += (
            f" Flow records cannot tell a stream from a slow download, so any flow of "
            f"{show_time(STREAM_SECONDS)} or more below {show_rate(STREAM_RATE)} counts as one."
        )
    return text


def _delays(result: Comparison, usage: OfferedLoad) -> str:
    settings = result.settings
    queues = f"A full path queues up to {show_time(settings.buffer)} (--buffer)."
    if usage.round_trips_given:
        return queues
    if usage.recorded and usage.recorded.round_trip:
        return (
            f"Round trips are the capture's own, typically {show_time(usage.recorded.round_trip)} "
            f"(--delays sets others). {queues}"
        )
    return f"The recording shows no round trips, so none are added (--delays). {queues}"


def _against_the_capture(result: Comparison) -> str:
    usage = result.directions[0].usage
    advice = result.advice
    if not (usage and usage.recorded) or advice.measure != "completion" or result.input.synthetic:
        return ""
    took = show_time(usage.recorded.completion_mean)
    text = f"In the capture itself, transfers took {took} on average"
    if result.settings.scale != 1:
        return f"{text}."
    modelled = show_time(advice.standing(advice.today).score)
    return (
        f"{text}. The model gives {modelled} for {in_words(advice.today)}. The closer these two "
        "are, the more you can trust it."
    )


def _with_a_relay(result: Comparison) -> str:
    """A sentence on what a relay would gain. It nears one pooled path while the paths have room."""
    usage = result.directions[0].usage
    advice = result.advice
    if not usage or advice.measure != "completion" or advice.mode != "nat":
        return ""
    pooled = advice.standing(POOLED).score
    if not clearly_below(pooled, advice.standing(advice.policy).score, noticeable=NOTICEABLE):
        return ""
    if usage.rate >= CROWDED * usage.capacity:
        return "A relay would add little: the paths are too busy for bonding to help."
    return f"A nearby relay that bonds the paths could bring transfers down to {show_time(pooled)}."


def _advised(result: Comparison, advice: Advice) -> str:
    case = "" if result.input.format == "model" else f" {MODES[advice.mode]}"
    choice = advice.policy
    if advice.verdict != "move":
        choice = f"stay with {in_words(advice.today)}"
    reason = _in_time(advice) if advice.measure == "completion" else _in_shares(result, advice)
    if advice.verdict == "none tried":
        return f"No other policy was compared{case}. {reason}"
    if not result.input.synthetic:
        reason += _on_real_tcp(advice)
    if advice.verdict == "move" and advice.ties:
        reason += f" It ties with {_listed(advice.ties)}."
    return f"Recommendation{case}: {choice}. {reason}"


def _in_time(advice: Advice) -> str:
    today = advice.standing(advice.today)
    chosen = advice.standing(advice.policy)
    if advice.verdict == "move":
        gain = 1 - chosen.score / today.score
        quicker = clearly_below(chosen.score, today.score, noticeable=NOTICEABLE)
        return (
            f"Transfers take {show_time(chosen.score)} on average, against "
            f"{show_time(today.score)} under {in_words(today.name)}: "
            f"{f'{gain:.0%} less' if quicker else 'a tie'}.{_streams(chosen, today)}"
        )
    text = f"Transfers take {show_time(today.score)} on average"
    if advice.verdict == "none tried":
        return f"{text} under {in_words(today.name)}. Add --policy quickest to see what it gains."
    best = _best_rival(advice)
    if best is None or best.score >= today.score:
        return f"{text}, and nothing that a router can run does better."
    if harms_streams(best, today):
        saved = show_time(today.score - best.score)
        harm = f"but crowds out calls and video.{_streams(best, today)}"
        return f"{text}. {best.name} saves {saved}, {harm}"
    slight = today.score - best.score <= NOTICEABLE
    why = "too little to notice" if slight else "a tie"
    return f"{text}. {best.name} saves {show_time(today.score - best.score)}, which is {why}."


def _on_real_tcp(advice: Advice) -> str:
    """A sentence with the likely range for the recommended policy, or else for the best rival."""
    one = advice.standing(advice.policy) if advice.verdict == "move" else _best_rival(advice)
    if one is None or one.likely_ratio is None or advice.verdict == "already even":
        return ""
    best, worst = (
        f"{abs(1 - ratio):.0%} {'less' if ratio <= 1 else 'more'}" for ratio in one.likely_ratio
    )
    return f" On real TCP, expect {one.name} to take between {best} and {worst} time."


def _streams(one: PolicyScore, today: PolicyScore) -> str:
    cut = one.streams_cut or 0.0
    before = today.streams_cut or 0.0
    if max(cut, before) < _SOME_BYTES:
        return ""
    lost = f"Calls and video would lose {_percent(cut)} of their data to full paths"
    return f" {lost}, against {_percent(before)} today."


def _percent(fraction: float) -> str:
    return f"{fraction:,.0%}" if fraction >= _SOME_BYTES else "under 1%"


def _best_rival(advice: Advice) -> PolicyScore | None:
    return next((s for s in advice.standings if s.name in advice.candidates), None)


def _in_shares(result: Comparison, advice: Advice) -> str:
    static = advice.standing("table")
    best = _best_rival(advice)
    if advice.verdict == "move":
        chosen = advice.standing(advice.policy)
        return (
            f"A path's share is on average {points(chosen.score)} off its target, against "
            f"{points(static.score)} under {in_words('table')}, {_cost(result, chosen)}."
        )
    text = f"A path's share is on average {points(static.score)} off its target"
    if advice.verdict == "already even":
        return f"{text}, which is even already."
    if best is None:
        return f"{text} under {in_words('table')}. Add --policy steady to see what it gains."
    return f"{text}, and {points(best.score)} at best, with {best.name}. {_why_not(result)}"


def _why_not(result: Comparison) -> str:
    floor = result.directions[0].floor
    if result.input.seconds <= FEW_INTERVALS * result.settings.interval:
        return "Moving flows buys little in so few intervals: try a shorter --interval."
    if floor is None or result.advice.mode == "nat":
        return "Moving flows buys little here."
    if floor > result.advice.standing("table").score / 2:
        return "Moving flows buys little here: most of the error is flows too large to place."
    return "Moving flows buys little here: the load is so bursty that it shifts again at once."


def _untimed(result: Comparison) -> list[str]:
    if result.settings.paths.have_capacity:
        if result.settings.mode:
            return []
        return ["Behind NAT running flows cannot move: --mode nat shows what is left of this."]
    how = "Give capacities, like --paths fibre=500M,lte=50M, to see"
    if result.settings.mode:
        return [f"{how} how long transfers take, and what quickest gains."]
    return [
        f"Behind NAT running flows cannot move, and quickest is the usual choice. {how} its gain."
    ]


def _load(result: Comparison) -> str:
    main = result.directions[0]
    if (usage := main.usage) is None:
        return ""
    load = usage.rate / usage.capacity
    way = "" if main.name == "all" else f"{main.name} "
    grown = "" if result.settings.scale == 1 else f", scaled by {result.settings.scale:g},"
    text = (
        f"{way}traffic{grown} averages {show_rate(usage.rate)}, {_percent(load)} of "
        f"{show_rate(usage.capacity)}, and peaks at {show_rate(usage.peak_rate)}."
    )
    if load >= 1:
        return f"Only more capacity will help: {text} Waits grow for as long as that lasts."
    text = f"The paths are nearly idle: {text}" if load < _IDLE else text[0].upper() + text[1:]
    static = next((o.overflow for o in result.policies if o.name == "table"), None)
    stated = usage.capacity == sum(result.settings.paths.weights)  # as `overflow` takes it to be
    if static and static >= _SOME_BYTES and main.share == 1 and stated:
        text += f" Under static hashing {static:.0%} of the bytes exceed their path's capacity."
    if usage.excess >= _SOME_BYTES:
        text += (
            f" {usage.excess:.0%} of the bytes exceed all paths together, and for those only more "
            "capacity will help."
        )
    elif result.too_short:
        return text
    elif result.advice.verdict == "already even" and result.advice.measure == "completion":
        pooled = show_time(result.advice.standing(POOLED).score)
        text += f" Even one path as fast as all together would take {pooled}."
    return text


def _diagnosis(result: Comparison) -> str:
    advice = result.advice
    floor = result.directions[0].floor
    static = advice.standing("table").score
    if floor is None or advice.verdict == "already even" or floor < _NO_FLOOR * static:
        return ""
    text = f"No policy that keeps flows whole can get below {points(floor)}."
    largest = max(result.top_flows, key=lambda flow: flow.oversize_seconds)
    if largest.oversize_seconds:
        text += (
            " At times one flow alone is more than any path's share, such as "
            f"{largest.flow} for {show_time(largest.oversize_seconds)}."
        )
    rows = {outcome.name.partition(":")[0]: outcome.inaccuracy for outcome in result.policies}
    if advice.verdict == "little gain" and rows.get("flowlet", 1) < rows.get("table", 0) / 2:
        text += " flowlet, which moves flows at their pauses, halves the error or better."
    return text


def _other_way(direction: Direction) -> str:
    advice = direction.advice[0]
    usage = direction.usage
    today = advice.standing(advice.today)
    chosen = advice.standing(advice.policy)
    show = show_time if advice.measure == "completion" else points
    what = "the mean transfer" if advice.measure == "completion" else "the error in shares"
    found = "no change is called for."
    if advice.verdict == "move":
        found = f"{chosen.name} cuts {what} from {show(today.score)} to {show(chosen.score)}."
        if chosen.score >= today.score:
            found = f"{chosen.name} leaves calls and video more room."
    if usage and usage.rate >= usage.capacity:
        found = f"it averages {show_rate(usage.rate)}, so only more capacity will help."
    return f"{direction.name.capitalize()}, with {direction.share:.0%} of the bytes: {found}"


def _directions(result: Comparison) -> str:
    site = result.site
    main = result.directions[0]
    if site is None:
        return ""
    if site.basis == "one direction":
        return "Flows are not answered in this traffic, so it is taken for one direction."
    if main.name == "all":
        return "Both directions are judged together, which may mislead. Name your side with --site."
    how = "" if site.basis == "given" else " (a guess: --site corrects it)"
    text = f"The site is {_listed(site.addresses)}{how}."
    if main.share == 1:
        return f"{text} All of the traffic is {main.name}."
    text += f" The figures are for {main.name} traffic, {main.share:.0%} of the bytes."
    rest = 1 - sum(direction.share for direction in result.directions)
    if rest >= _SOME_BYTES:
        text += f" {rest:.0%} neither enter nor leave the site, and are left out."
    return text


def _cost(result: Comparison, standing: PolicyScore) -> str:
    if not standing.reassignments:
        return "and no running flow is moved"
    changes = counted(max(round(standing.reassignments), 1), "move")
    return f"for {changes} of a running flow in {show_time(result.input.seconds)}"


def _listed(names: tuple[str, ...]) -> str:
    shown = [*names[:3], *([f"{len(names) - 3} more"] if len(names) > 3 else [])]
    return " and ".join(filter(None, (", ".join(shown[:-1]), shown[-1])))


def points(fraction: float) -> str:
    return show_percent(fraction, 1 if fraction >= 0.01 else 2)
