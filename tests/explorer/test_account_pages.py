"""The pages that links in mail lead to."""

import pytest

from tests.auth.support import PASSWORD, SETTINGS
from tests.support.mail import MailServer

pytestmark = pytest.mark.local


def test_verifying_an_address_and_recovering_a_password(make_api, browse):
    from playwright.sync_api import expect

    def click(name):
        page.get_by_role("button", name=name, exact=True).last.click()

    def log_in(password):
        click("Log in")
        page.get_by_label("User name or email").fill("ann@example.org")
        page.get_by_label("Password", exact=True).fill(password)
        click("Log in")

    with MailServer() as smtp:
        more = {"auth.require_verified_email": "true", "nefertari.defaults": "1.1"}
        api = make_api({}, **SETTINGS, **smtp.settings, **more, **{"nefertari.explorer": "true"})
        account = {"username": "ann", "email": "ann@example.org", "password": PASSWORD}
        api.post_json("/auth/register", account)
        page = browse(api)
        page.goto(f"auth/verify_email?token={smtp.token(api)}")
        log_in(PASSWORD)
        expect(page.get_by_role("alert")).to_contain_text("Get a new link")
        click("Cancel")
        click("Verify")
        expect(page.locator(".toast")).to_have_text("Address verified")

        log_in("forgotten")
        click("Forgot your password?")
        click("Send the link")
        expect(page.get_by_role("dialog")).to_contain_text("Check your mail")
        page.goto(f"auth/reset_password?token={smtp.token(api)}")
    page.get_by_label("New password").fill("short")
    click("Change the password")
    expect(page.get_by_role("alert")).to_contain_text("at least 8 characters")
    page.get_by_label("New password").fill("a new long one")
    click("Change the password")
    expect(page.locator(".toast")).to_contain_text("Password changed")
    log_in("a new long one")
    expect(page.locator(".user")).to_have_text("ann")
