"""Each line of a table is two answers, with ` ~ ` between them. Both orders are checked."""

import pytest

from openrlhf_dcrl.answers import Judge

EQUAL = r"""
0.5 ~ \frac12
1/2 ~ \dfrac{2}{4}
-\frac{3}{4} ~ \frac{-3}{4}
025 ~ 25
142.0 ~ 142
+2 ~ 2.
.5 ~ ½
1½ ~ 1.5
2 1/2 ~ 2\frac{1}{2}
0.1\overline{6} ~ \frac16
five ~ 5
2\frac12\pi ~ 2.5\pi
1,000 ~ 1000
10{,}000 ~ 10\,000
\$32,\!348 ~ 32348
\frac{1,000}{8} ~ 125
1,000\pi ~ 1000\pi
3{,}5 ~ 3.5
2.5 \text{ million} ~ 2,500,000
1e-8 ~ 10^{-8}
2 × 10^(-10) ~ 2\cdot10^{-10}
2^{10} ~ 1024
2^10 ~ 2¹⁰
2^-1 ~ 0.5
\boxed{7} ~ $\mathbf{7}$
The answer is 7. ~ 7
0.3333 ~ \frac13
3.1416 ~ \pi
\frac{1+\sqrt5}{2} \approx 1.6 ~ \frac{\sqrt{5}+1}{2}
10\% ~ 0.1
10\% ~ 10
25 \text{ percent} ~ 25%
30^\circ ~ 30
30^{\circ} ~ \frac{\pi}{6}
30° ~ 30 \text{ degrees}
180° ~ \pi \text{ radians}
\sin 30^\circ ~ 0.5
5 cm ~ 5
5\text{ cm} ~ 5.0 \text{ centimeters}
15\mbox{ cm}^2 ~ 15 \text{ square centimeters}
3\,\mathrm{m/s} ~ 3 \text{ meters per second}
3\,\mathrm{m\,s^{-1}} ~ 3 \text{ m/s}
2\sqrt{3} \text{ units} ~ \sqrt{12}
12 apples ~ 12
15^{\text{th}} ~ 15
3rd ~ 3
52_8 ~ 52_{8}
52_8 ~ 52
4:30 \text{ p.m.} ~ 4:30 PM
5:8 ~ \frac58
2:4 ~ 1:2
2:4:6 ~ 1:2:3
\text{(C)} ~ C
\textbf{(C)}\ 12 ~ C
\textbf{(C)}\ 12 ~ 12
\text{Evelyn} ~ evelyn
\text{No} ~ no
√2/2 ~ \frac{1}{\sqrt2}
sqrt(8) ~ 2\sqrt{2}
\sqrt[3]{-8} ~ -2
\sqrt{3+2\sqrt2} ~ 1+\sqrt2
\ln 4 - 2\ln 2 ~ 0
\log_2 8 ~ 3
\log 100 ~ 2
\tan^{-1}(1) ~ \frac{\pi}{4}
\binom{5}{2} ~ 10
\sum_{k=1}^{4} k^2 ~ 30
\frac{1}{1+i} ~ \frac12 - \frac{i}{2}
e^{i\pi} ~ -1
(x+1)^2 ~ x² + 2x + 1
2(x) ~ 2x
xy ~ yx
n(n+1) ~ n^2+n
x^{2}(x+1) ~ x^3+x^2
\sin^2 x + \cos^2 x ~ 1
\sin 2x ~ 2\sin x\cos x
\sqrt{x^2} ~ |x|
\sqrt{g h^2} ~ h\sqrt{g}
\lceil n/2 \rceil ~ \lfloor (n+1)/2 \rfloor
\frac{n!}{k!(n-k)!} ~ \binom{n}{k}
\gamma v_0^2 ~ v^2_{0}\gamma
k_{\mathrm{B}} T_{\text{max}} ~ T_{max} k_B
(1, 2) ~ \left(1.0,\ \frac42\right)
(1,234) ~ (1, 234)
\langle 1,2,3 \rangle ~ \begin{pmatrix} 1 \\ 2 \\ 3 \end{pmatrix}
\begin{bmatrix} 1 & 0 \\ 0 & .5 \end{bmatrix} ~ \begin{pmatrix} 1 & 0 \\ 0 & 1/2 \\ \end{pmatrix}
\{1, 2\} ~ 2 \text{ and } 1
100,200 ~ 200, 100
1 \pm \sqrt2 ~ 1-\sqrt2, 1+\sqrt2
\{1\pm\sqrt5, -2\} ~ -2, 1+\sqrt5, 1-\sqrt5
(\pm1, \mp2) ~ (1,-2), (-1,2)
\emptyset ~ \{\}
x = 1 \text{ or } x = 2 ~ 2, 1
x = \pm 2 ~ x = 2, x = -2
x_1 = 1, x_2 = 2 ~ 2, 1
x = 1, y = 2 ~ y = 2, x = 1
(x, y) = (1, 2) ~ y = 2, x = 1
x = 1, y = 2 ~ (1, 2)
x \ge 2 ~ [2, +\infty)
2 \le x ~ x \in [2, \infty)
3 > x \geq 1 ~ [1, 3)
x > 1 \text{ and } x < 3 ~ 1 < x < 3
x < 1 \text{ or } x > 2 ~ (2, \infty) \cup (-\infty, 1)
x \neq 0 ~ (-\infty, 0) \cup (0, \infty)
\mathbb{R} \setminus \{0\} ~ x \ne 0
\{x \mid x > 0\} ~ (0, \infty)
(0, 1] \cup (1, 2) ~ (0, 2)
\text{all real numbers} ~ (-\infty, \infty)
2x + 1 > 5 ~ x > 2
x = 5 ~ 5
2 + 3 = 5 ~ 5
x = 2 + 3 = 5 ~ 5
y = 2x + 3 ~ 4x - 2y + 6 = 0
y = 2x ~ x = y/2
x^2 + y^2 = 1 ~ 1 - y^2 = x^2
f(x) = x^2 ~ f(t) = t^2
a_n = 2n ~ a_k = 2k
f(x) = 2x ~ y = 2x
f(x) = x \text{ for all } x \in \mathbb{R} ~ f(x) = x
2k\pi, k \in \mathbb{Z} ~ 2\pi k
m\frac{dv}{dt} + bv = f ~ f - bv = m \frac{d v}{d t}
"""

DIFFERENT = r"""
1 ~ -1
0.33 ~ \frac13
3.14 ~ \pi
3.1415 ~ \pi
0.3333 ~ 0.33333
1.000 ~ \frac{2023}{2024}
2^{1009} ~ 2^{1009}+1
10^{50}\sqrt2 ~ 10^{50}\sqrt2 + 1
12345678901234567890 ~ 12345678901234567891
e^{-200} ~ 0
2 1/2 ~ 21/2
2² ~ 22
1 2 ~ 12
1 2 ~ 2
1,5 ~ 15
1,000 ~ 1, 0
\frac{1}{0} ~ \frac{2}{0}
\infty ~ -\infty
10\% ~ 1000\%
5 \text{ cm} ~ 5 \text{ m}
5 \text{ cm}^2 ~ 5 \text{ cm}
5 \text{ mW} ~ 5 \text{ MW}
5 \,\mu\text{m} ~ 5 \text{ m}
5m ~ 5
2 mgh ~ 2
2\pi rh ~ 2\pi
5 \text{ million} ~ 5
5 \text{ or more} ~ 5
5 \text{ is not possible} ~ 5
5 \text{ squared} ~ 5
30^\circ ~ 30\%
52_8 ~ 52_6
4:30 ~ 2:15
4:30 \text{ a.m.} ~ 4:30 \text{ p.m.}
1:2:3 ~ 3:2:1
A ~ B
r ~ R
2r ~ 2R
ABC ~ ACB
\text{no} ~ \text{on}
\text{east} ~ \text{seat}
A \text{ or } B ~ A
x ~ |x|
a ~ |a|
\sqrt{x^2} ~ x
\lfloor x \rfloor ~ x
\lfloor n/2 \rfloor ~ \lceil n/2 \rceil
\lfloor \sqrt{n-1} \rfloor ~ \lfloor \sqrt{n} \rfloor
\lceil \log_2 n \rceil ~ \lfloor \log_2 n \rfloor + 1
x + 1 ~ y + 1
a - b ~ b - a
f(0) ~ 0
\frac{dx}{dt} ~ \frac{x}{t}
\sin^{-1} x ~ \frac{1}{\sin x}
5!! ~ (5!)!
1 + i ~ 1 - i
(1, 2) ~ (2, 1)
(1, 2) ~ [1, 2]
(1, 2] ~ [1, 2)
(1, 2) ~ \{1, 2\}
(1,234) ~ 1234
1, 2 ~ 1
1, 2 ~ 1, 2, 3
1, 1, 2 ~ 1, 2, 2
\pm 2 ~ 2
(3, 1) ~ \emptyset
\begin{pmatrix} 1 & 2 \\ 3 & 4 \end{pmatrix} ~ \begin{pmatrix} 1 & 3 \\ 2 & 4 \end{pmatrix}
x > 2 ~ x \ge 2
x > 2 ~ x < 2
x > 2 ~ y > 2
x > 2 ~ 2
x \ne 2 ~ x = 2
-2x > 4 ~ x > -2
(0, 1) \cup (1, 2) ~ (0, 2)
x = 2 ~ y = 2
x = 1, y = 2 ~ x = 2, y = 1
2x + y = 5 ~ 5
2 + 2 = 5 ~ 5
1 + 1 = 3 ~ 2 + 2 = 5
x^2 = 4 ~ x = 2
f(x) = x ~ g(x) = x
f(x) = x + t ~ f(t) = 2t
f(x) = x \text{ for all } x > 0 ~ f(x) = x
\{x \mid x^2 > 1\} ~ \{x \mid x^2 > 2\}
"""


def pairs(table: str) -> list[list[str]]:
    return [line.split(" ~ ") for line in table.strip().split("\n")]


@pytest.mark.parametrize(("a", "b"), pairs(EQUAL))
def test_equal(judge: Judge, a: str, b: str) -> None:
    assert judge.equal(a, b)
    assert judge.equal(b, a)


@pytest.mark.parametrize(("a", "b"), pairs(DIFFERENT))
def test_different(judge: Judge, a: str, b: str) -> None:
    assert not judge.equal(a, b)
    assert not judge.equal(b, a)


def test_distinct_small_numbers_stay_apart(judge: Judge) -> None:
    assert not judge.equal(r"\frac{1}{2^{99}}", r"\frac{1}{2^{98}}")
    assert not judge.equal("0.0000001", "0.0000002")
    assert not judge.equal(r"\frac{\pi}{10^{99}}", r"\frac{\pi}{10^{98}}")
    assert judge.equal(r"\frac{1}{2^{99}}", "2^{-99}")


def test_an_inequality_equals_its_interval_in_either_order(judge: Judge) -> None:
    assert judge.equal("1<x<2", "(1,2)")
    assert judge.equal("(1,2)", "1<x<2")


def test_scientific_and_unicode_notation_equal_their_latex(judge: Judge) -> None:
    assert judge.equal("4.5e33", r"4.5\times10^{33}")
    assert judge.equal("(-∞, -3) ∪ (3, +∞)", r"(-\infty, -3) \cup (3, \infty)")


@pytest.mark.parametrize(
    "piece",
    ["(", "{", "1,", "1 ", "9", "x", r"\frac{", r"\text{", "a ", "Ab ", "§a ", "±", "x=", "x<", "2^", "|", "1:", r"\{"],
)
@pytest.mark.parametrize("count", [60, 20_000])
@pytest.mark.timeout(60)
def test_degenerate_answers_get_a_verdict(judge: Judge, piece: str, count: int) -> None:
    assert not judge.equal(piece * count + "1", piece * count + "2")
    assert judge.equal(piece * count, piece * count + " ")
