//! Reads names, expressions and text from `squawk-syntax`'s tree.

use squawk_syntax::ast::{self, AstNode};
use squawk_syntax::{SyntaxKind as K, SyntaxNode};

use crate::sql::operation::{Clause, Expression, Name};
use crate::sql::postgres::DIALECT;

const NAMES_A_RELATION: &[K] = &[K::TABLE_NAME, K::TABLE_NAME_REF, K::RELATION_NAME_REF, K::VIEW, K::VIEW_REF];

pub(super) trait Node {
    fn child(&self, kind: K) -> Option<SyntaxNode>;
    /// Whether one of its own tokens or children is of this kind.
    fn has(&self, kind: K) -> bool;
    /// The nodes of these kinds at any depth, in the order of the text.
    fn all(&self, kinds: &[K]) -> impl Iterator<Item = SyntaxNode>;
    fn source(&self) -> String;
    /// Its text before a place in the statement, and after.
    fn split_at(&self, offset: impl Into<usize>) -> (String, String);
    fn name(&self) -> Name;
    fn expression(&self) -> Expression;

    fn first(&self, kinds: &[K]) -> Option<SyntaxNode> {
        self.all(kinds).next()
    }

    fn names(&self, kinds: &[K]) -> Vec<Name> {
        self.all(kinds).map(|node| node.name()).collect()
    }

    fn first_name(&self, kinds: &[K]) -> Option<Name> {
        self.first(kinds).map(|node| node.name())
    }

    fn relation(&self) -> Option<Name> {
        self.first_name(NAMES_A_RELATION)
    }

    fn clause<T>(&self, kind: T) -> Clause<T> {
        Clause { kind, text: self.source() }
    }
}

impl Node for SyntaxNode {
    fn child(&self, kind: K) -> Option<SyntaxNode> {
        self.children().find(|child| child.kind() == kind)
    }

    fn has(&self, kind: K) -> bool {
        self.children_with_tokens().any(|child| child.kind() == kind)
    }

    fn all(&self, kinds: &[K]) -> impl Iterator<Item = SyntaxNode> {
        self.descendants().filter(|node| kinds.contains(&node.kind()))
    }

    fn source(&self) -> String {
        without_comments_around(&self.to_string())
    }

    fn split_at(&self, offset: impl Into<usize>) -> (String, String) {
        let (text, at) = (self.to_string(), offset.into().saturating_sub(self.text_range().start().into()));
        let (before, after) = text.split_at_checked(at).unwrap_or((&text, ""));
        (without_comments_around(before), without_comments_around(after))
    }

    fn name(&self) -> Name {
        let segments = self.all(&[K::PATH_SEGMENT, K::PATH_SEGMENT_REF, K::NAME_REF]);
        let mut parts: Vec<_> = segments.map(|segment| ast::normalize_name_node(&segment)).collect();
        let name = parts.pop().unwrap_or_else(|| ast::normalize_name_node(self));
        Name { schema: parts.pop(), name, text: self.source() }
    }

    fn expression(&self) -> Expression {
        let text = self.source();
        Expression::new(&text, &DIALECT.all_tokens(&text), column(self))
    }
}

/// Also without a semicolon at the end.
fn without_comments_around(text: &str) -> String {
    if !text.contains("--") && !text.contains("/*") {
        return text.trim_end_matches(';').trim_ascii().to_owned();
    }
    let tokens = DIALECT.all_tokens(text);
    let ends = tokens.first().zip(tokens.iter().rfind(|token| !token.is(";")));
    ends.map_or("", |(first, last)| &text[first.span_in(text).start..last.span_in(text).end]).to_owned()
}

/// Its first child that is an expression.
pub(super) fn operand(node: &SyntaxNode) -> Option<SyntaxNode> {
    node.children().find(|child| ast::Expr::can_cast(child.kind()))
}

fn column(expression: &SyntaxNode) -> Option<String> {
    let is_wrapper = |node: &SyntaxNode| matches!(node.kind(), K::PAREN_EXPR | K::CAST_EXPR | K::SET_EXPR);
    let inner = std::iter::successors(Some(expression.clone()), operand).find(|node| !is_wrapper(node))?;
    (matches!(inner.kind(), K::NAME_REF | K::FIELD_EXPR) && !inner.has(K::STAR)).then(|| inner.name().name)
}

/// A string's value, or else the text.
pub(super) fn value(node: &SyntaxNode) -> String {
    let text = node.source();
    let string = ast::Literal::cast(node.clone()).filter(|_| text.ends_with(['\'', '$']));
    string.and_then(|it| it.string_value()).unwrap_or(text)
}

/// The tables and views that it names, without the queries of a `WITH`.
pub(super) fn relations(node: &SyntaxNode) -> impl Iterator<Item = (SyntaxNode, Name)> {
    let queries = node.ancestors().last().map(|root| root.names(&[K::CTE_NAME])).unwrap_or_default();
    let named = node.all(NAMES_A_RELATION).map(|node| (node.clone(), node.name()));
    named.filter(move |(_, name)| name.schema.is_some() || queries.iter().all(|query| query.name != name.name))
}
