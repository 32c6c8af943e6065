"""Any text as LaTeX that compiles with no package, under pdfLaTeX too."""

import re
import unicodedata

_ASCII = (
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: "{" + char + "}" for char in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def _commands(form: str, pairs: str) -> dict[str, str]:
    """Read a list of characters, each joined to the name of its command."""
    return {pair[0]: form.format(pair[1:]) for pair in pairs.split()}


# ruff: noqa: RUF001
_MATHEMATICS = _commands(
    r"$\{}$",
    """αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa λlambda μmu
    µmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma ΔDelta ∆Delta
    ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega ≥geq ⩾geq ≧geq ≤leq ⩽leq ≦leq ≠neq ≈approx ∼sim
    ≃simeq ≡equiv ≪ll ≫gg ±pm ∓mp ×times ÷div ·cdot ⋅cdot ∗ast ∞infty √surd ∑sum ∏prod ∫int ∂partial ∝propto
    ∈in ∉notin ⊂subset ⊆subseteq ⊃supset ∩cap ∪cup ∅emptyset ∧wedge ∨vee ¬neg →rightarrow ←leftarrow
    ↑uparrow ↓downarrow ↔leftrightarrow ⇒Rightarrow ⇐Leftarrow ⇔Leftrightarrow ℓell ✓surd ⊥perp ★star""",
)
_TEXT = _commands(
    r"\{}{{}}",
    """ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi –textendash —textemdash ‘textquoteleft ’textquoteright
    “textquotedblleft ”textquotedblright …dots •textbullet †dag ‡ddag §S ¶P £pounds €texteuro ¥textyen
    ¢textcent °textdegree ‰textperthousand ©copyright ®textregistered ¡textexclamdown ¿textquestiondown""",
)
# The default font encoding lacks these, but every LaTeX knows T1.
_T1 = r"{{\fontencoding{{T1}}\selectfont\{}}}"
_EUROPEAN = _commands(
    _T1,
    """þth ÞTH ðdh ÐDH đdj ĐDJ ŋng ŊNG «guillemotleft »guillemotright „quotedblbase ‚quotesinglbase
    ‹guilsinglleft ›guilsinglright "textquotedbl""",
)
_LOOK_ALIKE = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο‐‑⁄′", "ABEZHIKMNOPTXo--/'", strict=True))
_KNOWN = _ASCII | _MATHEMATICS | _TEXT | _EUROPEAN | _LOOK_ALIKE | {"−": "$-$", "\xa0": "~"}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0328",
        "`'^~=u.\"rHvdcck",
        strict=True,
    )
)

_OTHER = r"\ipcchar"
_DEFINITION = (
    "% A character that the document has no font for prints as its code point. LuaLaTeX can load any font.\n"
    rf"\providecommand{{{_OTHER}}}[2]{{\ifdefined\Umathcode#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}%" + "\n"
)


def latex_text(text: str) -> str:
    """Escape text for LaTeX. Pass the finished page through :func:`with_definitions`."""
    letters = re.findall(r"(?s).[\u0300-\u036f]*", unicodedata.normalize("NFC", text))
    return re.sub(r"-(?=-)", "-{}", "".join(map(_letter, letters)))


def with_definitions(latex: str) -> str:
    """Put first the command for other scripts, if the text uses it."""
    return _DEFINITION + latex if _OTHER + "{" in latex else latex


def _letter(letter: str) -> str:
    """Write one character, with any accents that follow it."""
    if letter in _KNOWN:
        return _KNOWN[letter]
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base in _MATHEMATICS and marks == ["\u0302"]:
        return rf"$\hat{{{_MATHEMATICS[base].strip('$')}}}$"
    if marks and (base.isascii() or base in _KNOWN) and all(mark in _ACCENTS for mark in marks):
        text = _letter(base)
        for mark in marks:
            accented = f"{_ACCENTS[mark]}{{{text}}}"
            text = _T1.format(accented) if _ACCENTS[mark] == "k" else "\\" + accented
        return text
    if len(letter) > 1:
        return "".join(map(_letter, letter))
    category = unicodedata.category(letter)
    if category in ("Cc", "Cf", "Cs", "Zs", "Zl", "Zp"):
        return "" if category in ("Cf", "Cs") else " "
    if letter.isascii():
        return letter
    if (simpler := unicodedata.normalize("NFKC", letter)) != letter:
        kind = unicodedata.decomposition(letter).split()[0]
        form = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}", "<fraction>": r"\,%s"}
        return form.get(kind, "%s") % latex_text(simpler)
    return f"{_OTHER}{{{letter}}}{{{ord(letter):04X}}}"
