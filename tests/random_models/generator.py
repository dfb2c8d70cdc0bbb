"""Random small models from a seed, with data drawn from them: signs, counters, comparisons, covariates and gaps."""

import itertools
import random

import numpy as np
from random_models import interpreter
from random_models.interpreter import COUNTS, Case, Unsuitable, known, text, value

FAMILIES = ("deterministic", "linear", "log-linear", "one state", "several states", "ode")
REPLICATES, PARTICLES = 8, 2000
LAST_TIME = 6


def generate(seed):
    """The case, its log-likelihood by the interpreter, and the standard error of that."""
    family = FAMILIES[seed % len(FAMILIES)]
    for attempt in itertools.count():
        writer, rng = Writer(f"{seed} {attempt}"), np.random.default_rng([seed, attempt])
        try:
            with np.errstate(all="ignore"):
                case = writer.case(family)
                writer.add_data(case, rng)
                shape = (1, 1) if family in ("deterministic", "ode") else (REPLICATES, PARTICLES)
                loglik, error = interpreter.loglik(case, rng, shape)
        except Unsuitable:
            continue
        if error < 0.05:
            return case, loglik, error


def as_spec(case):
    """The spec and the data's columns."""

    def written(section):
        return {name: text(e) for name, e in section.items()}

    def cell(y):
        if not isinstance(y, tuple):
            return "" if np.isnan(y) else repr(float(y))
        return f"<={y[1]}" if y[0] == -np.inf else f">={y[0]}" if y[1] == np.inf else f"{y[0]}-{y[1]}"

    model = {
        "let": written(case.lets),
        "initial": written(case.initial) | dict.fromkeys(case.flat, "flat"),
        case.kind: written(case.equations),
        "observe": written(case.observe),
        "parameters": dict(case.declared),
    }
    columns = {"time": case.times} | {name: [cell(y) for y in column] for name, column in case.y.items()}
    columns |= {} if case.rain is None else {"rain": case.rain[case.times]}
    data = {"t0": 0, "observe": {name: name for name in case.y}}
    if any(isinstance(y, tuple) for column in case.y.values() for y in column):
        data["censored"] = True
    step = {"dt": 1} if case.kind == "step" and case.equations else {}
    return {"model": {key: part for key, part in model.items() if part} | step, "data": data}, columns


class Writer(random.Random):
    """Writes one case. Each parameter that it makes is used once."""

    def __init__(self, seed):
        super().__init__(seed)
        self.values, self.declared = {}, {}

    def parameter(self, size=None, negative=0.3):
        """A new parameter: fixed, bounded, unbounded, or unbounded and started on the other side of zero."""
        number = size or self.choice([0.3, 0.5, 0.8, 1, 1.3, 2, 3])
        number, name = -number if self.random() < negative else number, f"p{len(self.values)}"
        forms = [{"fixed": number}, {"start": number}, {"start": number}, {"start": -number}]
        self.values[name] = number
        self.declared[name] = self.choice(forms + [{"start": number, "min": 0}] * 3 * (number > 0))
        return name

    def constant(self, size=None, negative=0.3):
        """Something that is free of the states, and of about this size."""
        p = self.parameter(size, negative)
        kind = self.randrange(10)
        if kind < 2:
            return ("+", p, ("*", self.parameter(0.2), "rain")) if kind else ("*", p, ("exp", ("*", 0.2, "rain")))
        return ("if_else", ("<", "t", 3), p, self.parameter(size, negative)) if kind == 2 else p

    def tree(self, states, depth, smooth=False):
        """Any expression, with a leaning to the forms that popfit rewrites."""
        if depth == 0:
            kind = self.random()
            if states and kind < 0.55:
                return self.choice(states)
            if kind < 0.85:
                return self.parameter() if smooth else self.constant()
            return self.choice([0, 1, 1, 2, -1, 0.5, "t"])
        a = self.tree(states, depth - 1, smooth)

        def b():
            return self.tree(states, self.randrange(depth), smooth)

        forms = [
            *(lambda op=op: (op, a, b()) for op in "++-***/"),
            *(lambda op=op: (op, a) for op in ("exp", "log", "sqrt", "sin", "tanh", "expit")),
            lambda: ("^", a, self.choice([2, 3, -1, -2, 5, 0.5, 0])),
            lambda: ("^", a, self.parameter()),
            lambda: ("^", ("*", self.parameter(), ("exp", ("*", 0.2, a))), self.parameter()),
            lambda: ("-", 1, ("^", a, self.parameter())),
            lambda: ("-", ("exp", ("*", 0.1, a)), 1),
            lambda: ("^", (self.choice("+-"), 1, a), self.parameter()),
            lambda: ("log", ("+", 1, a)),
        ]
        jumps = [
            *(lambda op=op: (op, a, b()) for op in ("min", "max", "<", ">=", "==")),
            *(lambda op=op: (op, a) for op in ("abs", "floor", "sign")),
            lambda: ("mod", a, self.choice([2, 3])),
            lambda: ("if_else", ("<", a, b()), b(), b()),
        ]
        return self.choice(forms if smooth else forms + jumps)()

    def normal(self, sd=0.3):
        return ("normal", 0, sd)

    def counter(self, state):
        return self.choice([("+", state, 1), ("*", state, 2), ("+", ("*", self.parameter(2), state), 1), state])

    def linear(self, states, noises):
        e = self.constant(0.5)
        for state in self.sample(states, self.randint(1, len(states))):
            e = (self.choice("+-"), e, ("*", self.constant(0.5), state))
        return self.choice([("normal", e, 0.4), ("+", e, ("*", self.constant(), self.choice(noises))), e])

    def log_linear(self, states, noises):
        e = self.constant(1.3, negative=0.1)
        for state in self.sample(states, self.randint(1, len(states))):
            scaled = ("/", state, self.parameter(2, negative=0.1))
            e = ("*", e, self.choice([state, ("sqrt", state), ("^", scaled, self.parameter(self.choice([0.5, 1])))]))
        noisy = [
            ("*", e, ("exp", self.choice(noises))),
            ("*", e, ("lognormal", 0, 0.3)),
            ("lognormal", ("log", e), 0.3),
        ]
        return self.choice([*noisy, e])

    def noisy(self, states, state):
        """A step with a transition density."""
        forms = [
            lambda: self.tree(states, 2),
            lambda: ("+", ("*", self.constant(0.5), state), self.constant(0.8)),
            lambda: ("*", ("*", self.constant(1.3), state), ("exp", ("*", self.parameter(0.1, 0.9), ("abs", state)))),
            lambda: ("/", ("*", self.constant(2), state), ("+", 1, ("*", self.parameter(0.3, 0.1), state))),
        ]
        mean = self.choice(forms)()
        noises = [
            ("+", mean, self.normal(0.5)),
            ("normal", mean, ("+", 0.3, ("*", 0.1, ("abs", state)))),
            ("+", mean, ("gamma", 4, 4)),
            ("-", mean, ("gamma", 6, 4)),
            ("*", mean, ("gamma", 20, 20)),
            ("*", mean, ("exp", self.normal())),
            ("*", mean, ("^", ("lognormal", 0, 0.5), 0.5)),
            ("exp", ("normal", ("tanh", mean), 0.3)),
            ("*", ("max", ("-", mean, 0.5), 0), ("exp", self.normal())),
            ("student_t", 5, mean, 0.4),
            ("poisson", ("+", 1, ("abs", mean))),
            ("binomial", 12, ("expit", mean)),
        ]
        return self.choice(noises)

    def start(self, noisy, negative=0.3):
        forms = [lambda: self.choice([1, 1, 2, 3]), lambda: self.parameter(negative=negative)]
        if noisy:
            forms += [lambda: ("lognormal", 0.5, 0.3), lambda: ("normal", self.parameter(3, negative), 0.4)]
        return self.choice(forms)()

    def observation(self, states, smooth=False):
        signal = self.tree(states, self.choice([1, 1, 2]), smooth) if self.random() < 0.5 or not states else None
        signal = self.choice(states) if signal is None else signal
        size = self.choice([signal, ("+", 0.5, ("abs", signal)), ("exp", ("tanh", signal))])
        forms = [
            *[("normal", signal, 0.5)] * 3,
            ("lognormal", ("log", size), 0.4),
            ("student_t", 4, signal, 0.5),
            ("gamma", 6, ("/", 6, size)),
            ("poisson", ("*", 2, size)),
            ("negbin", ("*", 2, size), 5),
            ("binomial", 9, ("expit", signal)),
            ("mixture", ("normal", signal, 0.5), ("student_t", 2, 0, 5), 0.1),
            ("mixture", ("poisson", size), ("negbin", 5, 0.5), 0.1),
        ]
        return self.choice(forms)

    def case(self, family):
        count = {"one state": 1, "deterministic": self.randint(0, 3)}.get(family, self.randint(1, 3))
        states, names = ["x", "w", "n"][:count], ["y", "z"][: self.randint(1, 2)]
        lets, flat, noises = {"shock": self.normal()}, {}, ["shock", self.normal()]
        initial = {state: self.start(family not in ("deterministic", "ode")) for state in states}
        if family == "linear":
            equations = {state: self.linear(states, noises) for state in states}
            observe = {name: ("normal", ("*", self.constant(1), self.choice(states)), 0.5) for name in names}
            flat = {"x": "natural"} if count == 1 and self.random() < 0.3 else {}
        elif family == "log-linear":
            initial = {state: self.start(True, negative=0.1) for state in states}
            equations = {state: self.log_linear(states, noises) for state in states}
            observe = {y: ("lognormal", ("log", ("*", self.constant(1, 0.1), self.choice(states))), 0.3) for y in names}
        elif family == "ode":
            equations = {state: ("-", ("tanh", self.tree(states, 2, True)), ("*", 0.2, state)) for state in states}
            observe = {name: self.observation(states, smooth=True) for name in names}
        else:
            equations = {}
            for state in states:
                if family != "deterministic" and (state == "x" or self.random() < 0.4):
                    equations[state] = self.noisy(states, state)
                else:
                    equations[state] = self.counter(state) if self.random() < 0.4 else self.tree(states, 2)
            observe = {name: self.observation(states) for name in names}
        if family == "log-linear" and count == 1 and self.random() < 0.3 and self._surely_positive():
            flat = {"x": "log"}
        initial |= dict.fromkeys(flat, 2)
        lets = lets if "shock" in repr(equations) else {}
        kind = "ode" if family == "ode" else "step"
        return Case(initial, equations, observe, self.values, lets, flat, kind, self.declared)

    def _surely_positive(self):
        starts = (entry.get("start", 1) for entry in self.declared.values())
        return min(*self.values.values(), *starts) > 0

    def add_data(self, case, rng):
        """Rows with omissions, replicates, empty cells and censored ones."""
        used = repr([case.initial, case.equations, case.observe])
        case.declared = {name: entry for name, entry in case.declared.items() if repr(name) in used}
        if "'rain'" in used:
            case.rain, times = rng.normal(0, 1, 99).round(2), list(range(LAST_TIME + 1))
        else:
            times = [0] * (bool(case.flat) or self.random() < 0.2) + self.sample(range(1, LAST_TIME + 1), 5)
            times += times[-1:] * (self.random() < 0.2)
        case.times, censoring = np.sort(times), self.random() < 0.25
        states, time = interpreter.start(case, rng, ()), 0
        case.y = {name: [] for name in case.observe}
        for row_time in case.times:
            while time < row_time:
                states, time = interpreter.step(case, states, time, rng, ()), time + 1
            for name, e in case.observe.items():
                e = e[1 + (self.random() < 0.2)] if e[0] == "mixture" else e
                y = float(value(e, known(case, time) | states, rng))
                if case.kind == "ode" and abs(y) > 300:  # the solvers' ten digits would not settle the likelihood
                    raise Unsuitable
                if time not in (0, case.times[-1]) and self.random() < 0.2:
                    y = np.nan
                elif time and censoring and self.random() < 0.5:
                    y = self._censored(y, e[0] in COUNTS)
                case.y[name].append(y)

    def _censored(self, y, count):
        low, high = int(np.floor(y)), int(np.floor(y)) + 1
        return self.choice([(-np.inf, high), (low, np.inf), *[(low, high + count)] * (low >= 0)])
