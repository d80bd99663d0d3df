"""A real Chromium."""

import os
import shutil
from contextlib import asynccontextmanager

import pytest
from playwright.async_api import async_playwright, expect

from tests.support.waiting import DEADLINE_SECONDS

CHROMIUM = os.environ.get("INORDER_TEST_CHROMIUM") or shutil.which("chromium")

needs_chromium = pytest.mark.skipif(
    not CHROMIUM, reason="No chromium on PATH. Install it, or set INORDER_TEST_CHROMIUM."
)


@asynccontextmanager
async def new_page():
    """A script error, or anything that the content security policy blocks, fails the test."""
    expect.set_options(timeout=DEADLINE_SECONDS * 1000)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=CHROMIUM, args=["--disable-background-networking"]
        )
        context = await browser.new_context(permissions=["clipboard-read", "clipboard-write"])
        context.set_default_timeout(DEADLINE_SECONDS * 1000)
        page = await context.new_page()
        errors = []
        page.on("pageerror", errors.append)
        page.on("console", lambda line: "Security Policy" in line.text and errors.append(line.text))
        yield page
        await browser.close()
    assert not errors


async def sign_in(page, key):
    await expect(page.get_by_label("API key")).to_be_focused()
    await page.keyboard.insert_text(key)
    await page.keyboard.press("Enter")
    await expect(button(page, "Sign out")).to_be_visible()


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def heading(page, name):
    return page.get_by_role("heading", name=name)
