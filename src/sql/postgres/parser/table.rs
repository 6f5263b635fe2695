//! Tables, their columns, constraints and indexes, and the clauses of `ALTER`.

use squawk_syntax::ast::{self, AstNode};
use squawk_syntax::{SyntaxKind as K, SyntaxNode};

use super::tree::{Node, operand, value};
use crate::sql::operation::{
    Alteration, ColumnChange, ColumnDefinition, ColumnOption, Constraint, ConstraintKind, CreateIndex, CreateTable,
    Expression,
};

pub(super) fn create(node: &SyntaxNode) -> Option<CreateTable> {
    let parts: Vec<_> = node.child(K::TABLE_ARG_LIST).iter().flat_map(SyntaxNode::children).collect();
    Some(CreateTable {
        table: node.child(K::TABLE_NAME)?.name(),
        columns: parts.iter().filter(|part| part.kind() == K::COLUMN).filter_map(column).collect(),
        constraints: parts.iter().filter_map(constraint).collect(),
        partition_of: node.child(K::PARTITION_OF).and_then(|parent| parent.relation()),
        is_temporary: node.children().any(|child| child.has(K::TEMP_KW) || child.has(K::TEMPORARY_KW)),
        ..CreateTable::default()
    })
}

pub(super) fn create_index(node: &SyntaxNode) -> Option<CreateIndex> {
    let table = node.child(K::TABLE_RELATION_NAME)?;
    let parts = node.child(K::PARTITION_ITEM_LIST)?.children().filter_map(|part| operand(&part));
    Some(CreateIndex {
        name: node.child(K::INDEX).map(|name| name.name()),
        table: table.relation()?,
        kind: if node.has(K::UNIQUE_KW) { ConstraintKind::Unique } else { ConstraintKind::Index },
        parts: parts.map(|part| part.expression()).collect(),
        condition: node.child(K::WHERE_CLAUSE).and_then(|clause| operand(&clause)).map(|it| it.expression()),
        nulls_are_equal: node.has(K::NULLS_NOT_DISTINCT),
        definition: node.split_at(table.text_range().end()).1,
        options: Vec::new(),
        is_concurrent: node.has(K::CONCURRENTLY_KW),
        if_not_exists: node.has(K::IF_NOT_EXISTS),
        is_only: table.has(K::ONLY_KW),
    })
}

fn column(node: &SyntaxNode) -> Option<ColumnDefinition> {
    let name = node.child(K::COLUMN_NAME)?;
    let mut rest = std::iter::successors(name.next_sibling(), SyntaxNode::next_sibling).peekable();
    let type_text = rest.next_if(|next| ast::Type::can_cast(next.kind())).map(|it| it.source()).unwrap_or_default();
    let option = |node: SyntaxNode| {
        node.clause(match node.kind() {
            K::NOT_NULL_CONSTRAINT => ColumnOption::NotNull,
            K::DEFAULT_CONSTRAINT => {
                ColumnOption::Default(operand(&node).map(|it| it.expression()).unwrap_or_default())
            }
            K::GENERATED_CONSTRAINT if node.has(K::GENERATED_IDENTITY) => ColumnOption::Identity,
            K::GENERATED_CONSTRAINT => ColumnOption::Generated { is_stored: node.first(&[K::STORED]).is_some() },
            K::COLLATE => ColumnOption::Collation,
            _ => constraint(&node).map_or(ColumnOption::Other, ColumnOption::Constraint),
        })
    };
    Some(ColumnDefinition { name: name.name(), type_text, options: rest.map(option).collect() })
}

fn constraint(node: &SyntaxNode) -> Option<Constraint> {
    let kind = match node.kind() {
        K::CHECK_CONSTRAINT => ConstraintKind::Check(operand(node)?.expression()),
        K::PRIMARY_KEY_CONSTRAINT => ConstraintKind::PrimaryKey,
        K::UNIQUE_CONSTRAINT => ConstraintKind::Unique,
        K::FOREIGN_KEY_CONSTRAINT | K::REFERENCES_CONSTRAINT => ConstraintKind::ForeignKey { parent: node.relation()? },
        K::EXCLUDE_CONSTRAINT => ConstraintKind::Exclusion,
        K::NOT_NULL_CONSTRAINT => ConstraintKind::NotNull,
        _ => return None,
    };
    let name = node.child(K::CONSTRAINT_NAME_CLAUSE);
    let columns = node.first(&[K::CONSTRAINT_COLUMN_REF_LIST, K::FOREIGN_KEY_COLUMN_LIST, K::NOT_NULL_CONSTRAINT]);
    let listed = columns.iter().flat_map(|list| list.all(&[K::COLUMN_NAME_REF]));
    let listed = listed.map(|it| Expression { column: Some(it.name().name.to_lowercase()), ..it.expression() });
    let excluded = node.all(&[K::CONSTRAINT_EXCLUSION]).filter_map(|part| Some(operand(&part)?.expression()));
    let referenced = node.all(&[K::FOREIGN_KEY_COLUMN_LIST]).nth(1);
    Some(Constraint {
        parts: listed.chain(excluded).collect(),
        parent_columns: referenced.map(|list| list.names(&[K::COLUMN_NAME_REF])).unwrap_or_default(),
        condition: node.child(K::WHERE_CONDITION_CLAUSE).and_then(|clause| Some(operand(&clause)?.expression())),
        nulls_are_equal: node.first(&[K::NULLS_NOT_DISTINCT]).is_some(),
        name: name.as_ref().and_then(|clause| clause.first_name(&[K::CONSTRAINT_NAME])),
        kind,
        columns: columns.map(|list| list.names(&[K::COLUMN_NAME_REF])).unwrap_or_default(),
        definition: node.split_at(name.map_or(node.text_range().start(), |clause| clause.text_range().end())).1,
        is_not_valid: node.has(K::NOT_VALID) || node.has(K::NOT_ENFORCED),
        using_index: node.child(K::USING_INDEX_NAME).and_then(|clause| clause.first_name(&[K::INDEX_REF])),
    })
}

/// None for what no other variant than `Other` describes.
pub(super) fn alteration(node: &SyntaxNode) -> Option<Alteration> {
    let column_name = || node.first_name(&[K::COLUMN_NAME_REF]);
    let constraint_name = || node.first_name(&[K::CONSTRAINT_NAME_REF]);
    let last_name = || node.last_child().map(|name| name.name());
    let trigger = |is_enabled| Alteration::SetTriggerEnabled {
        name: node.first_name(&[K::TRIGGER_REF, K::RULE_REF]),
        is_enabled,
    };
    let cascades = node.has(K::CASCADE);
    Some(match node.kind() {
        K::ADD_COLUMN => Alteration::AddColumn { column: column(node)?, if_not_exists: node.has(K::IF_NOT_EXISTS) },
        K::DROP_COLUMN => Alteration::DropColumn { column: column_name()?, cascades },
        K::RENAME_COLUMN => Alteration::RenameColumn { from: column_name()?, to: last_name()? },
        K::ALTER_COLUMN | K::ALTER_VIEW_COLUMN => {
            Alteration::AlterColumn { column: column_name()?, change: column_change(&node.last_child()?)? }
        }
        K::ADD_CONSTRAINT => Alteration::AddConstraint(constraint(&node.first_child()?)?),
        K::DROP_CONSTRAINT => Alteration::DropConstraint { name: constraint_name()?, cascades },
        K::RENAME_CONSTRAINT => Alteration::RenameConstraint { from: constraint_name()?, to: last_name()? },
        K::VALIDATE_CONSTRAINT => Alteration::ValidateConstraint(constraint_name()?),
        K::ALTER_CONSTRAINT => Alteration::AlterConstraint,
        _ if node.has(K::RENAME_KW) && node.children().count() == 1 => Alteration::Rename(last_name()?),
        K::ADD_VALUE => Alteration::AddEnumValue,
        K::SET_SCHEMA => Alteration::SetSchema(last_name()?),
        K::OWNER_TO => Alteration::SetOwner(node.first_name(&[K::ROLE_NAME_REF]).unwrap_or_default()),
        K::SET_TABLESPACE => Alteration::SetTablespace,
        K::SET_LOGGED | K::SET_UNLOGGED => Alteration::SetLogged(node.kind() == K::SET_LOGGED),
        K::ENABLE_TRIGGER | K::ENABLE_ALWAYS_TRIGGER | K::ENABLE_RULE | K::ENABLE_ALWAYS_RULE => trigger(true),
        K::DISABLE_TRIGGER | K::ENABLE_REPLICA_TRIGGER | K::DISABLE_RULE | K::ENABLE_REPLICA_RULE => trigger(false),
        K::ENABLE_RLS | K::DISABLE_RLS => Alteration::SetRowSecurity(node.kind() == K::ENABLE_RLS),
        K::FORCE_RLS | K::NO_FORCE_RLS => Alteration::ForceRowSecurity(node.kind() == K::FORCE_RLS),
        K::REPLICA_IDENTITY => Alteration::SetReplicaIdentity,
        K::SET_OPTIONS | K::RESET_OPTIONS => Alteration::SetOptions(options(node)),
        K::DROP_PUBLICATION_OBJECTS => Alteration::DropFromPublication(node.names(&[K::TABLE_NAME_REF, K::SCHEMA_REF])),
        kind if ast::SequenceOption::can_cast(kind) => {
            let new_value = node.last_child().map(|it| it.source()).unwrap_or_default();
            Alteration::SetOptions(vec![(node.first_token()?.text().to_lowercase(), new_value)])
        }
        K::ATTACH_PARTITION => Alteration::AttachPartition(node.relation()?),
        K::DETACH_PARTITION => {
            Alteration::DetachPartition { is_concurrent: node.children().any(|option| option.has(K::CONCURRENTLY_KW)) }
        }
        K::MERGE_PARTITIONS | K::SPLIT_PARTITION => Alteration::ChangePartitions,
        K::SET_CONFIG_PARAM | K::RESET_CONFIG_PARAM | K::SET_FUNC_OPTION | K::RESET_FUNC_OPTION => {
            Alteration::Set(super::setting(node))
        }
        _ => return None,
    })
}

pub(super) fn options(list: &SyntaxNode) -> Vec<(String, String)> {
    let option = |it: SyntaxNode| {
        let new_value = it.child(K::ATTRIBUTE_VALUE).map(|it| value(&it.first_child().unwrap_or(it)));
        Some((it.first_child()?.source().to_lowercase(), new_value.unwrap_or_default()))
    };
    list.all(&[K::ATTRIBUTE_OPTION]).filter_map(option).collect()
}

fn column_change(node: &SyntaxNode) -> Option<ColumnChange> {
    Some(match node.kind() {
        K::SET_TYPE => ColumnChange::SetType {
            type_text: node.first_child()?.source(),
            collation: node.child(K::COLLATE).map(|it| it.clause(ColumnOption::Collation)),
            using: node.child(K::USING_EXPR).and_then(|using| operand(&using)).map(|it| it.expression()),
        },
        K::SET_NOT_NULL => ColumnChange::SetNotNull,
        K::DROP_NOT_NULL => ColumnChange::DropNotNull,
        K::SET_DEFAULT => ColumnChange::SetDefault(operand(node)?.expression()),
        K::DROP_DEFAULT => ColumnChange::DropDefault,
        K::DROP_EXPRESSION => ColumnChange::DropExpression,
        K::DROP_IDENTITY => ColumnChange::DropIdentity,
        K::ADD_GENERATED | K::RESTART | K::SET_GENERATED | K::SET_GENERATED_OPTIONS | K::SET_SEQUENCE_OPTION => {
            ColumnChange::SetIdentity
        }
        K::SET_STATISTICS => ColumnChange::SetStatistics,
        _ => ColumnChange::Other,
    })
}
