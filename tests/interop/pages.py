import os

from peers import NODE_MODULES, require

VIEWPORTS = [("phone", "light", 375), ("dark", "dark", 1100), ("light", "light", 1100)]


def inspect(page, name):
    """Checks for axe violations and horizontal overflow, in light, dark and phone viewports."""
    require("node")
    page.wait_for_load_state()
    page.evaluate((NODE_MODULES / "axe-core/axe.min.js").read_text())
    for variant, scheme, width in VIEWPORTS:
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 640})
        if directory := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{directory}/{name}-{variant}.png", full_page=True)
        violations = page.evaluate("axe.run({preload: false}).then(result => result.violations)")
        assert [(each["id"], each["nodes"][0]["html"]) for each in violations] == [], (name, variant)
        assert page.evaluate("document.documentElement.scrollWidth") <= width, (name, variant)
