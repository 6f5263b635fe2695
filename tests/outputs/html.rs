//! The HTML report in a real browser.

use serde_json::json;

use crate::browser::Browser;
use crate::sample::*;

const FOREIGN: &str = "img, script, iframe, a, [onerror], [src]";
/// The least contrast, as WCAG reckons it, of any text with what is behind it; and how light the page is.
const CONTRAST: &str = "(() => {
    const light = colour => colour.match(/[\\d.]+/g).slice(0, 3).map(it => it / 255)
        .map(it => it <= 0.04045 ? it / 12.92 : ((it + 0.055) / 1.055) ** 2.4)
        .reduce((sum, it, index) => sum + it * [0.2126, 0.7152, 0.0722][index], 0.05);
    const behind = it =>
        (colour => colour.endsWith(', 0)') ? behind(it.parentElement) : colour)(getComputedStyle(it).backgroundColor);
    const texts = [...document.body.querySelectorAll(':not(title)')].filter(it => it.firstChild?.data?.trim());
    const ratios = texts.map(it =>
        light(getComputedStyle(it)[it instanceof SVGElement ? 'fill' : 'color']) / light(behind(it)));
    return [Math.min(...ratios.map(it => Math.max(it, 1 / it))), light(behind(document.body))];
})()";

#[test]
fn a_failed_run_shows_its_cause_as_text_and_loads_nothing() {
    let (project, mut browser) = (rendered(&failed(), "--html", "out.html"), Browser::start());
    browser.open(&project.path("out.html"));
    assert_eq!(browser.value("document.title"), "FAIL: migration-gate");
    assert!(browser.text_of(".finding.error[open] .message").contains(TABLE));
    assert!(browser.text_of(".finding.error pre").contains(SCRIPT));
    assert!(browser.text_of("#blocks").contains(&format!("ShareLock on {TABLE}")));
    assert!(browser.text_of("#migrations").contains(FILE));
    assert!(
        browser.text_of("#timeline rect.over").contains(TABLE) && browser.text_of("#timeline").contains("pg_sleep")
    );
    assert!(browser.count("#timeline rect.lock") > 0 && browser.count("#latency tbody tr") > 0);
    assert_eq!([browser.count(".cell"), browser.count(".cell.possible"), browser.count(FOREIGN)], [4, 2, 0]);
    assert_eq!(browser.requests, [format!("file://{}", project.path("out.html").display())]);
}

#[test]
fn two_hundred_migrations_are_readable_on_a_phone_and_in_the_dark() {
    let (project, mut browser) = (rendered(&crowded(), "--html", "out.html"), Browser::start());
    browser.open(&project.path("out.html"));
    for section in
        ["findings", "timeline", "blocks", "latency", "migrations", "rollback", "checked", "trend", "projection"]
    {
        assert!(browser.text_of(&format!("#{section}")).contains(TABLE), "{section}");
    }
    assert!(browser.text_of("[aria-current]").contains("offline-breaking"));
    assert!(browser.text_of("pre.fix").contains(SCRIPT));
    assert_eq!(browser.count(FOREIGN), 0);
    for bars in ["statement", "lock", "wait"] {
        assert_eq!(browser.count(&format!("#timeline rect.{bars}")), 200, "{bars}");
    }
    assert!(browser.count("#timeline rect.budget") > 0);
    // What stopped the run is in sight, and the whole list is a click away.
    assert_eq!([browser.count("#migrations > table .killed"), browser.count("#migrations details tbody tr")], [1, 200]);
    assert!(browser.count("#migrations > table tr") < 20 && browser.count("#findings > .finding") < 20);

    browser.value("document.querySelectorAll('details').forEach(it => it.open = true)");
    for (width, scheme) in [(360, "dark"), (1280, "light")] {
        browser.look(width, scheme);
        let sizes = browser.value("[innerWidth, document.documentElement.scrollWidth <= innerWidth]");
        assert_eq!(sizes, json!([width, true]), "the page scrolls sideways");
        let [contrast, lightness]: [f64; 2] = serde_json::from_value(browser.value(CONTRAST)).unwrap();
        assert!(contrast >= 4.5, "{scheme}: {contrast}");
        assert_eq!(lightness > 0.5, scheme == "light");
    }
}
