"""Spell text so that LaTeX prints it as it stands, with no package and under any engine."""

import re
import unicodedata

_SPECIAL = re.compile(r"""[<>]=|(?<![^ (])-(?=[\d ]|inf)|-(?=-)|[&%$#_{}\[\]*\\~^<>|"`]|[^ -~]""")
# These two lists give each character by its code point, and then the command that sets it.
_MATHS = """
    2264 le  2265 ge  2a7d le  2a7e ge  2260 ne  2248 approx  2261 equiv  223c sim  221d propto
    226a ll  226b gg  00d7 times  00f7 div  00b1 pm  2213 mp  00b7 cdot  22c5 cdot  2219 cdot
    221e infty  221a surd  2211 sum  220f prod  2202 partial  2206 Delta  2208 in  2229 cap
    222a cup  2190 leftarrow  2191 uparrow  2192 rightarrow  2193 downarrow  2194 leftrightarrow
    21d2 Rightarrow  2022 bullet  2020 dagger  2021 ddagger  00ac neg  00b5 mu  2126 Omega
    03c2 varsigma  03d1 vartheta  03d5 phi  03f5 epsilon  2113 ell  2217 ast
    0393 Gamma  0394 Delta  0398 Theta  039b Lambda  039e Xi  03a0 Pi  03a3 Sigma  03a5 Upsilon
    03a6 Phi  03a8 Psi  03a9 Omega
"""
_TEXT = """
    2013 textendash  2012 textendash  2014 textemdash  2015 textemdash  2018 textquoteleft
    2019 textquoteright  02bc textquoteright  201c textquotedblleft  201d textquotedblright
    2026 dots  00a1 textexclamdown  00bf textquestiondown  00a7 S  00b6 P  00a3 pounds
    20ac texteuro  00a5 textyen  00a2 textcent  00a9 copyright  00ae textregistered
    2122 texttrademark  2030 textperthousand  2103 textcelsius  2116 textnumero
    00aa textordfeminine  00ba textordmasculine  00bc textonequarter  00bd textonehalf
    00be textthreequarters  00b4 textasciiacute
"""


def _commands(listed: str, template: str) -> dict[str, str]:
    pairs = re.findall(r"(\w{4}) (\w+)", listed)
    return {chr(int(code, 16)): template % name for code, name in pairs}


_SPELLINGS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    **_commands(_MATHS, r"$\%s$"),
    **_commands(_TEXT, r"\%s{}"),
    # The other Greek capitals, and omicron, look like Latin letters and have no command.
    **dict(zip("\u0391\u0392\u0395\u0396\u0397\u0399\u039a", "ABEZHIK", strict=True)),
    **dict(zip("\u039c\u039d\u039f\u03a1\u03a4\u03a7\u03bf", "MNOPTXo", strict=True)),
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "<=": r"$\le$",
    ">=": r"$\ge$",
    "|": "$|$",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "\u00a0": "~",
    "\u00ad": "",
    "\u2010": "-{}",
    "\u2011": "-{}",
    "\u2212": "$-$",
    "\u2032": "$'$",
    "\u2033": "$''$",
}
_ACCENTS = set("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327")
_LETTERS = set("\u00df\u00e6\u00c6\u00f8\u00d8\u0142\u0141\u0152\u0153\u0131\u00b0")
_LETTERS |= set("\u0218\u0219\u021a\u021b")
# pdfLaTeX has these only in the T1 encoding, which it can switch to without a package.
_IN_T1 = set("\u00ab\u00bb\u2039\u203a\u201a\u201e\u00d0\u00f0\u00de\u00fe\u0110\u0111")
_IN_T1 |= set("\u014a\u014b\u0104\u0105\u0118\u0119\u012e\u012f\u0172\u0173")


def escape_latex(text: str) -> str:
    return _SPECIAL.sub(_spell, unicodedata.normalize("NFC", text))


def _spell(match: re.Match[str]) -> str:
    text = match[0]
    if text == "-":  # Two would be joined into a dash.
        return "-{}" if match.string.startswith("-", match.end()) else "$-$"
    if text in _SPELLINGS:
        return _SPELLINGS[text]
    if unicodedata.category(text)[0] in "CZ":
        return " "
    letter = unicodedata.normalize("NFD", text)
    accented = text < "\u0180" and letter[0].isascii() and set(letter[1:]) <= _ACCENTS
    if accented or text in _LETTERS:
        return text
    if "\u03b1" <= text <= "\u03c9":
        return f"$\\{unicodedata.name(text).split()[-1].lower().replace('lamda', 'lambda')}$"
    position, plain = unicodedata.decomposition(text), unicodedata.normalize("NFKC", text)
    plain = plain.replace("\u2212", "-")
    if position.startswith(("<super>", "<sub>")) and plain.isascii():
        return f"${'^' if position.startswith('<super>') else '_'}{{\\mathrm{{{plain}}}}}$"
    if position.startswith("<compat>") and plain.isascii() and plain.isalpha():
        return plain  # A ligature, or a Roman numeral as in a tumour's stage.
    # XeLaTeX and LuaLaTeX can set any character, where pdfLaTeX would stop.
    fallback = (
        rf"{{\fontencoding{{T1}}\selectfont {text}}}" if text in _IN_T1 else f"(U+{ord(text):04X})"
    )
    return rf"\ifdefined\Umathchar {text}\else{fallback}\fi{{}}"
