"""Printing figures, and each ratio beside its target."""

import operator
from statistics import median

COMPARISONS = {">=": operator.ge, "<=": operator.le, "<": operator.lt}


def number(value):
    return f"{value:,.0f}" if value >= 100 or isinstance(value, int) else f"{value:.2f}"


class Report:
    def __init__(self):
        self.verdicts = []  # (whether it passed, its line)

    def figure(self, label, samples, unit, note=""):
        """Print the median of the samples, with their range, and return it."""
        middle = median(samples)
        spread = f"{number(min(samples))} to {number(max(samples))}" if len(samples) > 1 else ""
        remarks = "; ".join(filter(None, [spread, note]))
        print(f"        {label:<58}{number(middle):>8} {unit:<6} {remarks}".rstrip())
        return middle

    def target(self, label, value, comparison, goal):
        met = COMPARISONS[comparison](value, goal)
        self.verdict(label, met, f"{number(value):>8}  target {comparison} {goal:g}")

    def verdict(self, label, met, detail):
        line = f"  {'pass' if met else 'MISS'}  {label:<58}{detail}"
        self.verdicts.append((met, line))
        print(line)

    def summarise(self):
        """Repeat the misses, and return how many there are."""
        misses = [line for met, line in self.verdicts if not met]
        print(f"\n{len(self.verdicts) - len(misses)} of {len(self.verdicts)} targets met.")
        for line in misses:
            print(line)
        return len(misses)
