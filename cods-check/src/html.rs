//! The report as one HTML page, with no script and nothing to fetch.

use std::fmt::{self, Write};
use std::ops::Range;

use crate::checker::Answer;
use crate::value::shorten;
use crate::{Call, CallId, Checker, Criterion, History, Outcome, Spec};

/// The most calls drawn for one history.
const MAX_DRAWN: usize = 2000;
/// In pixels: the step between two events, a character of a label, and a box's margins.
const STEP: usize = 6;
const CHARACTER: usize = 7;
const PADDING: usize = 40;

/// A self-contained HTML page: for each history, its verdicts and a timeline of each process, on
/// which the chosen criterion shows its order or its offending calls. It displays as the HTML.
///
/// ```
/// use cods_check::{Checker, Criterion, History, Model, Page};
///
/// let history = History::read(Model::Kv, r#"0 :ok :get "<b>""#.as_bytes())?;
/// let mut checker = Checker::new(&history);
/// checker.check_all(&[Criterion::Causal, Criterion::Linearizable]);
/// checker.explain(Criterion::Linearizable);
///
/// let mut page = Page::new();
/// page.add("run 1", &checker);
/// assert!(page.to_string().contains("&lt;b&gt;"));
/// # Ok::<(), cods_check::ReadError>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct Page {
    body: String,
    sections: usize,
}

impl Page {
    /// A page with no history yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the history of `checker`, with the verdicts and the explanations that it has given.
    pub fn add<S: Spec>(&mut self, title: &str, checker: &Checker<S>) {
        let answers = checker.answers();
        let section = Section {
            number: self.sections,
            title,
            history: checker.history(),
            answers,
            orders: answers.iter().map(|answer| checker.order(answer.criterion)).collect(),
            // The weakest violation tells most, but any exchange between processes violates `local`.
            chosen: answers
                .iter()
                .position(|answer| answer.explanation.is_some() && answer.criterion != Criterion::Local)
                .unwrap_or(answers.len().saturating_sub(1)),
        };
        self.body += &section.to_string();
        self.sections += 1;
    }
}

impl fmt::Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(concat!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n",
            "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n",
            "<meta http-equiv=\"Content-Security-Policy\" ",
            "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n",
            "<title>cods-check</title>\n<style>\n",
            include_str!("page.css"),
        ))?;
        for tab in 0..Criterion::ALL.len() {
            let chosen = format!("section:has([value=\"{tab}\"]:checked)");
            writeln!(f, "{chosen} .only{tab} {{ display: revert }}")?;
            writeln!(f, "{chosen} .bad{tab} {{ background: #c62828; color: #fff }}")?;
            writeln!(f, "{chosen} .near{tab} {{ background: #ffe0a3 }}")?;
        }
        write!(f, "</style>\n{}</html>\n", self.body)
    }
}

struct Section<'a, S: Spec> {
    number: usize,
    title: &'a str,
    history: &'a History<S>,
    answers: &'a [Answer],
    orders: Vec<Option<&'a [CallId]>>,
    chosen: usize,
}

impl<S: Spec> fmt::Display for Section<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (calls, processes) = (self.history.calls().len(), self.history.process_count());
        writeln!(f, "<section>\n<h1>{}</h1>", Escaped(self.title))?;
        write!(f, "<p>Calls: {calls}. Processes: {processes}.")?;
        let drawn = self.drawn();
        if drawn.len() < calls {
            write!(f, " The timeline shows calls {} to {}.", drawn.start + 1, drawn.end)?;
        }
        f.write_str(" Choose a criterion to see why.</p>\n<nav>\n")?;
        for (tab, Answer { criterion, verdict, .. }) in self.answers.iter().enumerate() {
            let class =
                verdict.decided().map_or("undecided", |holds| if holds { "holds" } else { "violated" });
            let (name, checked) = (self.number, if tab == self.chosen { " checked" } else { "" });
            write!(f, "<label class=\"{class}\">")?;
            write!(f, "<input type=\"radio\" name=\"s{name}\" value=\"{tab}\"{checked}>")?;
            writeln!(f, "{criterion} <b>{class}</b></label>")?;
        }
        f.write_str("</nav>\n")?;
        for tab in 0..self.answers.len() {
            self.details(f, tab, &drawn)?;
        }
        self.timeline(f, drawn)?;
        f.write_str("</section>\n")
    }
}

impl<S: Spec> Section<'_, S> {
    /// The calls to draw: those up to the first violation shown, if there are too many.
    fn drawn(&self) -> Range<usize> {
        let explanation = self.answers.get(self.chosen).and_then(|answer| answer.explanation.as_ref());
        let last = explanation.and_then(|why| why.calls.last()).map_or(0, |call| call.index());
        let end = (last + 20).max(MAX_DRAWN).min(self.history.calls().len());
        end.saturating_sub(MAX_DRAWN)..end
    }

    fn details(&self, f: &mut fmt::Formatter<'_>, tab: usize, drawn: &Range<usize>) -> fmt::Result {
        let Answer { criterion, verdict, explanation } = &self.answers[tab];
        writeln!(f, "<div class=\"only only{tab}\">\n<h2>{criterion}: {verdict}</h2>")?;
        if let Some(explanation) = explanation {
            writeln!(f, "<pre>{}</pre>", Escaped(&explanation.to_string()))?;
            if let Some(call) = explanation.calls.last().filter(|c| drawn.contains(&c.index())) {
                let target = format!("s{}c{}", self.number, call.index());
                writeln!(f, "<p><a href=\"#{target}\">Show on the timeline</a>: offending calls")?;
                f.write_str("are red, the nearest updates amber.</p>\n")?;
            }
        } else if self.orders[tab].is_some() {
            f.write_str("<p>The numbers on the calls give the order found.</p>\n")?;
        }
        f.write_str("</div>\n")
    }

    fn timeline(&self, f: &mut fmt::Formatter<'_>, drawn: Range<usize>) -> fmt::Result {
        let calls = &self.history.calls()[drawn];
        let labels: Vec<_> = calls.iter().map(|c| shorten(&self.history.label(c), 36)).collect();
        let spans = spans(calls, &labels);
        let width = spans.iter().map(|span| span.end).max().unwrap_or(0) + STEP;
        let marks = self.marks(calls);
        let mut indices: Vec<_> = (0..calls.len()).collect();
        indices.sort_by_key(|&index| {
            let name = self.history.process_name(&calls[index]);
            (name.len(), name)
        });
        f.write_str("<div class=\"timeline\">\n")?;
        for row in indices.chunk_by(|&a, &b| calls[a].process == calls[b].process) {
            let name = Escaped(self.history.process_name(&calls[row[0]]));
            write!(f, "<div class=\"row\"><div class=\"name\">process {name}</div>")?;
            writeln!(f, "<div class=\"track\" style=\"width:{width}px\">")?;
            for &index in row {
                let (call, span, (classes, ranks)) = (&calls[index], &spans[index], &marks[index]);
                let outcome = match call.outcome {
                    Outcome::Ok(_) => "ok",
                    Outcome::Fail => "fail",
                    Outcome::Info => "info",
                };
                write!(f, "<div id=\"s{}c{}\" ", self.number, call.id.index())?;
                write!(f, "class=\"call {outcome}{classes}\" ")?;
                write!(f, "style=\"left:{}px;width:{}px\" ", span.start, span.len())?;
                let (title, label) = (self.history.describe(call.id), Escaped(&labels[index]));
                writeln!(f, "title=\"{}\">{ranks}{label}</div>", Escaped(&title))?;
            }
            f.write_str("</div></div>\n")?;
        }
        f.write_str("</div>\n")
    }

    /// For each call: the classes that colour it, and the badges with its rank in each order.
    fn marks(&self, calls: &[Call<S>]) -> Vec<(String, String)> {
        let mut marks = vec![(String::new(), String::new()); calls.len()];
        let first = calls.first().map_or(0, |call| call.id.index());
        let slot = |id: &CallId| id.index().checked_sub(first).filter(|&at| at < calls.len());
        for (tab, Answer { explanation, .. }) in self.answers.iter().enumerate() {
            let roles = explanation.iter().flat_map(|e| [("bad", &e.calls), ("near", &e.context)]);
            for (role, calls) in roles {
                for at in calls.iter().filter_map(slot) {
                    marks[at].0 += &format!(" {role}{tab}");
                }
            }
            // Criteria that share an order share its badges.
            let Some(order) = self.orders[tab] else {
                continue;
            };
            let sharing = (0..self.orders.len()).filter(|&other| self.orders[other] == Some(order));
            if sharing.clone().next() == Some(tab) {
                let classes: String = sharing.map(|tab| format!(" only{tab}")).collect();
                for (rank, at) in (1..).zip(order).filter_map(|(rank, id)| Some((rank, slot(id)?))) {
                    marks[at].1 += &format!("<b class=\"only{classes}\">{rank}</b>");
                }
            }
        }
        marks
    }
}

/// Each call's extent in pixels. Time is stretched just enough for every label to fit, so calls
/// overlap on the page exactly when they do in the history.
fn spans<S: Spec>(calls: &[Call<S>], labels: &[String]) -> Vec<Range<usize>> {
    let events = calls.iter().enumerate().flat_map(|(index, call)| {
        [(call.invoked, index, false), (call.completed.unwrap_or(u32::MAX), index, true)]
    });
    let mut events: Vec<_> = events.collect();
    events.sort_unstable();
    let (mut spans, mut x) = (vec![0..0; calls.len()], 0);
    for (_, index, is_end) in events {
        x += STEP;
        if is_end {
            x = x.max(spans[index].start + labels[index].chars().count() * CHARACTER + PADDING);
            spans[index].end = x;
        } else {
            spans[index].start = x;
        }
    }
    spans
}

/// Text that stays text, in an element or in a quoted attribute.
struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\'' => f.write_str("&#39;"),
            _ => f.write_char(c),
        })
    }
}
