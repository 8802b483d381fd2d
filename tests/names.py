"""Names that are markup in one format or another, and a reader of HTML."""

from html.parser import HTMLParser

NAMES = [
    "<b>a&amp;b</b>",
    "$\\frac{x$ 5%",
    "_a_|b_{#1}^~",
    "=SUM(A1)",
    "âge, Łódź ß",
    "доза βγ",
    "Progesterone_receptor_concentration_at_diagnosis_in_fmol_per_litre",
]
LEVELS = ["plain", "<script>x</script>", "[*a*](b)", '--"q"']


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data
