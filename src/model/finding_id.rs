//! Every finding's id. A test holds the list to the docs. Reports and acceptances hold an id as text, since a later
//! release may have written them.

use std::fmt;

macro_rules! finding_ids {
    ($($variant:ident = $text:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum FindingId {
            $($variant,)*
        }

        impl FindingId {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

finding_ids! {
    AssumedTimeZone = "assumed-time-zone",
    BlockedInTotal = "blocked-in-total",
    BlockedOverBudget = "blocked-over-budget",
    Breaking = "breaking",
    CascadedChange = "cascaded-change",
    ChangedCollation = "changed-collation",
    ChangedType = "changed-type",
    CheckFailed = "check-failed",
    ColumnOverwritten = "column-overwritten",
    CostNotMeasured = "cost-not-measured",
    CounterWentBack = "counter-went-back",
    DataLoss = "data-loss",
    DataNotCompared = "data-not-compared",
    Deadlock = "deadlock",
    DirectInsertFails = "direct-insert-fails",
    DiskOverBudget = "disk-over-budget",
    DoubleEncoded = "double-encoded",
    Downtime = "downtime",
    DuplicatedRows = "duplicated-rows",
    EmptySnapshot = "empty-snapshot",
    EmptyTable = "empty-table",
    ExtraDisk = "extra-disk",
    FlywayLockHang = "flyway-lock-hang",
    FrozenDefault = "frozen-default",
    GrownBeyondBaseline = "grown-beyond-baseline",
    GuessedSize = "guessed-size",
    HiddenRows = "hidden-rows",
    IgnoredUpdate = "ignored-update",
    InvalidIndex = "invalid-index",
    LogOverBudget = "log-over-budget",
    LoginChanged = "login-changed",
    LongLock = "long-lock",
    LostConstraint = "lost-constraint",
    LostDefault = "lost-default",
    LostForeignKey = "lost-foreign-key",
    LostIndex = "lost-index",
    LostPolicy = "lost-policy",
    LostPublication = "lost-publication",
    LostTrigger = "lost-trigger",
    LostWrites = "lost-writes",
    MigrationFailed = "migration-failed",
    MissingDown = "missing-down",
    MissingExtension = "missing-extension",
    NextVersionFails = "next-version-fails",
    NoLockTimeout = "no-lock-timeout",
    NoVerdict = "no-verdict",
    NotChecked = "not-checked",
    NotCrashSafe = "not-crash-safe",
    OldRowsBreakRule = "old-rows-break-rule",
    OpenTransaction = "open-transaction",
    OrphanedRows = "orphaned-rows",
    ProjectedOverBudget = "projected-over-budget",
    RacingCopy = "racing-copy",
    RemovedValue = "removed-value",
    RenamedParameter = "renamed-parameter",
    RepeatedLocks = "repeated-locks",
    ReplicaLag = "replica-lag",
    ReplicaLagOverBudget = "replica-lag-over-budget",
    RollbackData = "rollback-data",
    RollbackIncomplete = "rollback-incomplete",
    RuntimeOverBudget = "runtime-over-budget",
    SampledBlame = "sampled-blame",
    SelectStar = "select-star",
    SequenceRange = "sequence-range",
    ServerMismatch = "server-mismatch",
    SkippedFile = "skipped-file",
    SkippedRows = "skipped-rows",
    SkippedSnapshot = "skipped-snapshot",
    SlowerQuery = "slower-query",
    StalePreparedStatement = "stale-prepared-statement",
    StaleSnapshot = "stale-snapshot",
    StubObject = "stub-object",
    StubRole = "stub-role",
    TableEmptied = "table-emptied",
    TableRewrite = "table-rewrite",
    TimestampRewritten = "timestamp-rewritten",
    TransientBreak = "transient-break",
    UncommittedKeys = "uncommitted-keys",
    UnfilledTable = "unfilled-table",
    UnfinishedDump = "unfinished-dump",
    UnmatchedName = "unmatched-name",
    UnmatchedWhere = "unmatched-where",
    UnprobedTable = "unprobed-table",
    UnusedAcceptance = "unused-acceptance",
    ViewEmptied = "view-emptied",
    WorkloadErrors = "workload-errors",
}

impl FindingId {
    pub fn named(text: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|id| id.as_str() == text)
    }
}

impl fmt::Display for FindingId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
