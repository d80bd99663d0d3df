"""Uses the console over plain HTTP, as a browser without scripts would."""

import re
from html.parser import HTMLParser

from aiohttp import web
from yarl import URL

from tests.support.client import API_KEY
from tests.support.mail import text_of

# Markup that would run, or end an attribute or a text area, if it were not escaped.
MARKUP = "\"'></textarea></title><img src=x onerror=alert(1) data-injected>{{7*7}}"
# The same for an id or a type, which hold no spaces.
TAG = '"><i/data-injected>'


class Page(HTMLParser):
    def __init__(self, response, html):
        super().__init__()
        self.status, self.headers, self.html = response.status, response.headers, html
        self.path = response.url.raw_path_qs
        self.elements, self.fields, self.faults = [], {}, {}
        self._words, self._field, self._capture = [], None, None
        self.feed(html)
        self.text = " ".join("".join(self._words).split())

    def handle_starttag(self, tag, pairs):
        attributes = dict(pairs)
        self.elements.append((tag, attributes))
        if tag in ("td", "dd", "dt", "small"):
            self._words.append(" ")
        if tag in ("input", "select", "textarea"):
            self._field = attributes["name"]
        if tag == "input" and attributes["type"] == "checkbox":
            self.fields[self._field] = "on" if "checked" in attributes else ""
        elif tag == "input" or (tag == "option" and "selected" in attributes):
            self.fields[self._field] = attributes["value"].replace("\n", "")  # As browsers do.
        elif tag == "textarea" or attributes.get("class") == "fault":
            self._capture = self.fields if tag == "textarea" else self.faults
            self._capture[self._field] = ""

    def handle_endtag(self, tag):
        if tag in ("textarea", "p"):
            self._capture = None

    def handle_data(self, data):
        self._words.append(data)
        if self._capture is not None:
            self._capture[self._field] += data.removeprefix("\n")

    @property
    def links(self):
        return [each["href"] for tag, each in self.elements if tag == "a"]


class Visitor:
    def __init__(self, session, url):
        self.session, self.url, self.csrf = session, url, ""

    async def send(self, method, path, data=None, **options):
        url = URL(self.url + path, encoded=True)
        async with self.session.request(method, url, data=data, **options) as response:
            page = Page(response, await response.text())
        self.csrf = page.fields.get("csrf", self.csrf)
        return page

    async def open(self, path, status=200):
        page = await self.send("GET", path, headers={"Accept": "text/html"})
        assert page.status == status, (path, page.status, page.text)
        return page

    async def post(self, path, values=None, status=200):
        page = await self.send("POST", path, {"csrf": self.csrf, **(values or {})})
        assert page.status == status, (path, page.status, page.text)
        return page

    async def fill(self, path, changes, status=200):
        """Opens a form, changes some of its fields and sends it."""
        return await self.post(path, (await self.open(path)).fields | changes, status)

    async def sign_in(self, key=API_KEY):
        return await self.fill("/sign-in", {"key": key})

    async def use_link(self, url, status=200):
        form = (await self.open(URL(url).raw_path_qs)).fields
        return await self.post("/sign-in/link", form, status)

    async def crawl(self, start="/"):
        """Every page that links lead to, by its path."""
        pages, paths = {}, [start]
        while paths:
            path = paths.pop().partition("#")[0]
            if path.startswith("/") and not path.endswith("/docs") and path not in pages:
                pages[path] = await self.open(path)
                paths += pages[path].links
        return pages


def link_in(message):
    [url] = set(re.findall(r"http\S+/sign-in/link\S+", text_of(message)))
    return url


async def halted_system(api, receiver, topic="*", response="Down for maintenance", **fields):
    """Position 1 is delivered, 2 blocks, and 3 waits."""
    receiver.respond = lambda sent: (
        200 if sent.position == 1 else web.Response(status=503, text=response)
    )
    system = await api.system(receiver.url, topic, **fields)
    await api.publish(count=3)
    await system.halted()
    return system


def hang_up(link, _):
    """As a proxy's `watch`, an outage that shows without a short timeout, which a busy machine
    could also run into."""
    link.cut()
