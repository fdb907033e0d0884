"""The share of random, blemished inputs that end far under their right value, or under the input.

Seeds under 10000 are for tuning. Report those from 10000 on.
"""

import argparse
from collections import defaultdict
from dataclasses import asdict

from gauntlet_meetings import SHORT, Meeting, Outcome


def summary(outcomes: list[Outcome]) -> str:
    """Return the counts of misses, of quiet harm and of warnings."""
    missed, harmed = (sum(getattr(one, name) for one in outcomes) for name in ("missed", "harmed"))
    return (
        f"{missed} of {len(outcomes)} ({missed / len(outcomes):.1%}) over {SHORT:g} dB short, "
        f"{harmed} quietly worse than the input, {sum(bool(one.said) for one in outcomes)} warned"
    )


def main() -> None:
    """Print each case that fails, the counts for each kind, and the counts for all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    parser.add_argument("--count", type=int, default=400, help="how many cases")
    parser.add_argument("--only", nargs="+", default=[], help="such as task=deblur,upscale ndim=2")
    parser.add_argument("--all", action="store_true", help="print the cases that pass too")
    arguments = parser.parse_args()
    wanted = dict(choice.split("=") for choice in arguments.only)
    if unknown := set(wanted) - set(asdict(Meeting.of(0))):
        parser.error(f"--only knows {', '.join(asdict(Meeting.of(0)))}, got {', '.join(unknown)}")
    by_kind, outcomes = defaultdict[str, list[Outcome]](list), list[Outcome]()
    for seed in range(arguments.first, arguments.first + 1000 * arguments.count):
        fields = asdict(meeting := Meeting.of(seed))
        if any(str(fields[name]) not in values.split(",") for name, values in wanted.items()):
            continue
        outcomes.append(one := meeting.run())
        for name in ("task", "noise", "blemish"):
            by_kind[f"{name} {fields[name]}"].append(one)
        if one.missed or one.harmed or arguments.all:
            marks = "MISS " * one.missed + "HARM " * one.harmed + " ".join(one.said)[:90]
            print(
                f"{meeting!s:70}{one.given:6.1f} ->{one.got:6.1f} of{one.right:6.1f}  {marks}",
                flush=True,
            )
        if len(outcomes) == arguments.count:
            break
    if not outcomes:
        parser.error(f"no meeting has {' '.join(arguments.only)}")
    for kind, own in sorted(by_kind.items()):
        print(f"{kind:24}{summary(own)}")
    print(f"{'all':24}{summary(outcomes)}")


if __name__ == "__main__":
    main()
