"""Text that a page could trip on, and a reader of pages."""

from html.parser import HTMLParser

AWKWARD = ["<script>alert(1)</script>", "$5 off$", "$\\nope{$", "=1+1", "牛乳", "حليب", '"></svg>&amp;', "{{ 7*7 }}"]


class Page(HTMLParser):
    """What a browser would make of it: its tags, and its text outside and inside figures."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.ids, self.text, self.drawn, self._in_svg = set(), [], set(), "", [], False
        self.feed(html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self._in_svg |= tag == "svg"
        self.links += [value for name, value in attrs if name.endswith(("href", "src"))]
        self.ids |= {value for name, value in attrs if name == "id"}

    def handle_endtag(self, tag):
        self._in_svg &= tag != "svg"

    def handle_data(self, data):
        if self._in_svg:
            self.drawn.append(data)
        elif self.lasttag != "style":
            self.text += data
