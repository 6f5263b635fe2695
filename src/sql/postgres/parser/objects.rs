//! `CREATE`, `ALTER` and `DROP` of any kind of object, and grants.

use squawk_syntax::ast::{self, AstNode};
use squawk_syntax::{SyntaxKind as K, SyntaxNode};

use super::table::{alteration, options};
use super::tree::{Node, operand, value};
use crate::sql::logins::{LoginChange, LoginLoss};
use crate::sql::operation::{Alter, Alteration, Create, DropObjects, Grant, Name, ObjectKind, Operation};
use crate::sql::parse::Parser;
use crate::sql::roles::RoleUse;

/// Each kind by its keyword, with the nodes that name one.
const KINDS: &[(K, ObjectKind, &[K])] = &[
    (K::TABLE_KW, ObjectKind::Table, &[K::TABLE_NAME_REF, K::RELATION_NAME_REF]),
    (K::MATERIALIZED_KW, ObjectKind::MaterializedView, &[K::VIEW, K::VIEW_REF]),
    (K::VIEW_KW, ObjectKind::View, &[K::VIEW, K::VIEW_REF]),
    (K::INDEX_KW, ObjectKind::Index, &[K::INDEX_REF]),
    (K::SEQUENCE_KW, ObjectKind::Sequence, &[K::SEQUENCE, K::SEQUENCE_REF]),
    (K::TYPE_KW, ObjectKind::Type, &[K::TYPE_NAME, K::TYPE_NAME_REF]),
    (K::DOMAIN_KW, ObjectKind::Domain, &[K::DOMAIN, K::DOMAIN_REF]),
    (K::FUNCTION_KW, ObjectKind::Function, &[K::FUNCTION_NAME, K::FUNCTION_NAME_REF]),
    (K::ROUTINE_KW, ObjectKind::Function, &[K::ROUTINE_NAME_REF]),
    (K::PROCEDURE_KW, ObjectKind::Procedure, &[K::PROCEDURE_NAME, K::PROCEDURE_NAME_REF]),
    (K::EVENT_KW, ObjectKind::Other, &[]),
    (K::TRIGGER_KW, ObjectKind::Trigger, &[K::TRIGGER, K::TRIGGER_REF]),
    (K::RULE_KW, ObjectKind::Rule, &[K::RULE, K::RULE_REF]),
    (K::POLICY_KW, ObjectKind::Policy, &[K::POLICY, K::POLICY_REF]),
    (K::STATISTICS_KW, ObjectKind::Statistics, &[K::STATISTICS, K::STATISTICS_REF]),
    (K::SCHEMA_KW, ObjectKind::Schema, &[K::SCHEMA, K::SCHEMA_REF]),
    (K::DATABASE_KW, ObjectKind::Database, &[K::DATABASE, K::DATABASE_REF]),
    (K::EXTENSION_KW, ObjectKind::Extension, &[K::EXTENSION, K::EXTENSION_REF]),
    (K::TABLESPACE_KW, ObjectKind::Tablespace, &[K::TABLESPACE, K::TABLESPACE_REF]),
    (K::PUBLICATION_KW, ObjectKind::Publication, &[K::PUBLICATION, K::PUBLICATION_REF]),
    (K::SUBSCRIPTION_KW, ObjectKind::Subscription, &[]),
    (K::ROLE_KW, ObjectKind::Role, ROLES),
    (K::USER_KW, ObjectKind::Role, ROLES),
    (K::GROUP_KW, ObjectKind::Role, ROLES),
    (K::OWNED_KW, ObjectKind::OwnedObjects, ROLES),
    (K::SYSTEM_KW, ObjectKind::System, &[]),
];
const ROLES: &[K] = &[K::ROLE, K::ROLE_NAME_REF];

fn kind_of(node: &SyntaxNode) -> (ObjectKind, &'static [K]) {
    let known = node.children_with_tokens().find_map(|it| KINDS.iter().find(|(keyword, ..)| *keyword == it.kind()));
    known.filter(|_| !node.has(K::MAPPING_KW)).map_or((ObjectKind::Other, &[]), |(_, kind, names)| (*kind, names))
}

pub(super) fn statement(parser: &mut Parser, node: &SyntaxNode) -> Option<Operation> {
    let (kind, name_kinds) = kind_of(node);
    let table = node.first(&[K::ON_RELATION, K::ON_TABLE, K::RULE_ON, K::FROM_TABLE]).and_then(|on| on.relation());
    let name = || node.first_name(name_kinds).unwrap_or_default();
    Some(if node.has(K::CREATE_KW) {
        if kind == ObjectKind::MaterializedView {
            super::rows::calls(parser, node);
        }
        let body = parser.deferred(|parser| stored_code(parser, node));
        let options = node.child(K::WITH_PARAMS).map(|list| options(&list)).unwrap_or_default();
        Operation::Create(Create { kind, name: name(), table, replaces: node.has(K::OR_REPLACE), options, body })
    } else if node.has(K::DROP_KW) {
        Operation::Drop(DropObjects {
            kind,
            names: node.names(name_kinds),
            table,
            cascades: node.has(K::CASCADE),
            if_exists: node.has(K::IF_EXISTS),
            is_concurrent: node.has(K::CONCURRENTLY_KW),
            is_temporary: false,
        })
    } else if node.has(K::ALL_IN_TABLESPACE) {
        Operation::Other
    } else if node.has(K::ALTER_KW) || node.kind() == K::REASSIGN {
        let subject = node.children().find(|it| it.kind() != K::IF_EXISTS).filter(|_| kind != ObjectKind::System);
        let end = subject.as_ref().map_or(node.text_range().start(), |subject| subject.text_range().end());
        let is_action = |it: &SyntaxNode| {
            it.text_range().start() >= end && !matches!(it.kind(), K::ON_RELATION | K::ON_TABLE | K::IN_DATABASE)
        };
        let actions = node.children().filter(is_action).flat_map(|it| match it.kind() {
            K::ROLE_OPTION_LIST | K::FUNC_OPTION_LIST => it.children().collect(),
            _ => vec![it],
        });
        let action = |it: SyntaxNode| {
            it.clause(alteration(&it).or_else(|| login_change(&it).map(Alteration::Login)).unwrap_or(Alteration::Other))
        };
        let alter = Alter {
            kind,
            name: subject.and_then(|subject| subject.first_name(name_kinds)).unwrap_or_default(),
            table,
            head: node.split_at(end).0,
            actions: actions.map(action).collect(),
            ignores_duplicates: false,
        };
        if kind == ObjectKind::Table { Operation::AlterTable(alter) } else { Operation::Alter(alter) }
    } else {
        Operation::Other
    })
}

/// Notes those that it names, other than the server's own and those that it drops.
pub(super) fn roles(parser: &mut Parser, statement: &SyntaxNode) {
    let kinds = match statement.kind() {
        K::DROP_ROLE | K::DROP_USER | K::DROP_GROUP => return,
        K::SET_ROLE | K::SET_SESSION_AUTH => &[K::ROLE_NAME_REF, K::LITERAL],
        _ => ROLES,
    };
    // A privilege such as `USAGE` is parsed as a role's name. Only a grant with no `ON` lists roles there.
    let is_privilege = |name: &SyntaxNode| {
        let grant = name.ancestors().find(|it| it.kind() == K::REVOKE_COMMAND_LIST).and_then(|list| list.parent());
        grant.is_some_and(|it| {
            statement.kind() == K::ALTER_DEFAULT_PRIVILEGES || it.child(K::ON_PRIVILEGE_OBJECTS_CLAUSE).is_some()
        })
    };
    for role in statement.all(kinds).filter(|name| !is_privilege(name)) {
        let name = if role.kind() == K::LITERAL { value(&role) } else { role.name().name };
        if !name.starts_with("pg_") && !["", "public", "none"].contains(&name.as_str()) {
            parser.role(&name, if role.kind() == K::ROLE { RoleUse::Created } else { RoleUse::MustExist });
        }
    }
}

fn stored_code(parser: &mut Parser, node: &SyntaxNode) {
    match (node.kind(), node.child(K::ATOMIC_BODY).or_else(|| node.child(K::RULE_DO))) {
        (_, Some(body)) => {
            let parts = body.children().flat_map(|part| match ast::Stmt::can_cast(part.kind()) {
                true => vec![part],
                false => part.children().collect(),
            });
            parts.filter(|it| ast::Stmt::can_cast(it.kind())).for_each(|it| super::inner(parser, &it));
        }
        (K::CREATE_FUNCTION | K::CREATE_PROCEDURE, _) if !node.has(K::RETURN_STMT) => {
            let code = node.first(&[K::AS_FUNC_OPTION]).and_then(|option| option.first(&[K::LITERAL]));
            body(parser, node.first(&[K::LANGUAGE_FUNC_OPTION]), code);
        }
        (K::CREATE_FUNCTION | K::CREATE_TRIGGER, _) => super::rows::calls(parser, node),
        _ => {}
    }
}

/// Of a routine or a `DO`.
pub(super) fn body(parser: &mut Parser, language: Option<SyntaxNode>, code: Option<SyntaxNode>) {
    let language = language.and_then(|clause| clause.last_child()).map(|name| value(&name).to_lowercase());
    match code.filter(|_| language.is_none_or(|name| ["sql", "plpgsql"].contains(&name.trim_matches('"')))) {
        Some(code) => parser.code(&value(&code)),
        None => parser.inner.push(Operation::Unknown),
    }
}

fn login_change(option: &SyntaxNode) -> Option<LoginChange> {
    let argument = operand(option).map(|it| value(&it).to_lowercase()).unwrap_or_default();
    let (loss, is_caused) = match (option.kind(), option.first_token()?.text().to_lowercase().as_str()) {
        (K::ROLE_OPTION_CONNECTION_LIMIT, _) => (LoginLoss::ConnectionLimit, argument == "0"),
        (K::ROLE_OPTION_PASSWORD | K::ROLE_OPTION_ENCRYPTED_PASSWORD, _) => (LoginLoss::Password, true),
        (K::ROLE_OPTION_VALID_UNTIL, _) => (LoginLoss::Expiry, argument != "infinity"),
        (K::ROLE_OPTION_GENERIC, word @ ("login" | "nologin")) => (LoginLoss::Locked, word == "nologin"),
        (K::ROLE_OPTION_INHERIT, _) => (LoginLoss::Inheritance, false),
        (K::ROLE_OPTION_GENERIC, "noinherit") => (LoginLoss::Inheritance, true),
        _ => return None,
    };
    Some(if is_caused { LoginChange::Causes(loss) } else { LoginChange::Undoes(loss) })
}

pub(super) fn grant(statement: &SyntaxNode) -> Grant {
    let is_default = statement.kind() == K::ALTER_DEFAULT_PRIVILEGES;
    let node = statement.last_child().filter(|_| is_default).unwrap_or_else(|| statement.clone());
    let rights = node.all(&[K::REVOKE_COMMAND, K::ALL_PRIVILEGES]).filter_map(|right| right.first_token());
    let privileges = rights.map(|word| word.text().to_lowercase()).collect();
    let (privileges, kind, objects) = match node.child(K::ON_PRIVILEGE_OBJECTS_CLAUSE).and_then(|on| on.first_child()) {
        Some(on) if on.kind() == K::PRIVILEGE_DEFAULT => {
            (privileges, ObjectKind::Table, on.names(&[K::RELATION_NAME_REF]))
        }
        Some(on) => (privileges, kind_of(&on).0, on.names(kind_of(&on).1)),
        None if is_default => (privileges, ObjectKind::Other, Vec::new()),
        None => (
            Vec::new(),
            ObjectKind::Role,
            node.child(K::REVOKE_COMMAND_LIST).map(|it| it.names(ROLES)).unwrap_or_default(),
        ),
    };
    let grantee = |role: Name| if role.name == "public" { Name { name: "PUBLIC".into(), ..role } } else { role };
    let is_off = |option: SyntaxNode| option.has(K::FALSE_KW) && option.source().to_lowercase().starts_with("inherit");
    Grant {
        is_revoke: node.has(K::REVOKE_KW),
        privileges,
        kind,
        objects,
        grantees: node.child(K::ROLE_REF_LIST).iter().flat_map(|list| list.names(ROLES)).map(grantee).collect(),
        is_only_option: node.has(K::GRANT_OPTION_FOR) || node.has(K::ADMIN_OPTION_FOR) || node.has(K::SET_OPTION_FOR),
        is_not_inherited: node.all(&[K::GRANT_ROLE_OPTION]).any(is_off),
    }
}
