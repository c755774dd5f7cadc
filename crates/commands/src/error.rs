//! Every error that a command can answer, in Redis's words.

mod array;
mod bloom;
mod hot_keys;
mod json;

use hawker_keyspace::WrongType;

pub use self::array::{ArrayError, RegexError};
pub use self::bloom::BloomError;
pub use self::hot_keys::HotKeysError;
pub use self::json::JsonError;

pub type CommandResult<T = ()> = Result<T, CommandError>;

/// Keep this small, since every command returns it: box any field that is larger than a `&str`.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    // Any command.
    #[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
    WrongType,
    #[error("ERR syntax error")]
    Syntax,
    #[error("ERR value is not an integer or out of range")]
    NotAnInteger,
    #[error("ERR value is not a valid float")]
    NotAFloat,
    #[error("ERR value is out of range, must be positive")]
    NotPositive,
    #[error("ERR no such key")]
    NoSuchKey,
    #[error("ERR DB index is out of range")]
    NoSuchDatabase,
    #[error("ERR wrong number of arguments for '{0}' command")]
    Arity(&'static str),
    #[error("ERR unknown command {0}")]
    UnknownCommand(Box<str>),
    #[error("ERR unknown subcommand {0}")]
    UnknownSubcommand(Box<str>),
    #[error("ERR unknown subcommand or wrong number of arguments for {0}")]
    SubcommandSyntax(Box<str>),

    // The types whose errors have a module of their own.
    #[error(transparent)]
    Array(#[from] ArrayError),
    #[error(transparent)]
    Bloom(#[from] BloomError),
    #[error(transparent)]
    Json(Box<JsonError>),
    #[error(transparent)]
    HotKeys(#[from] HotKeysError),

    // Scripts and functions.
    #[error("ERR {0}")]
    BadScript(Box<str>),
    #[error("NOSCRIPT No matching script. Please use EVAL.")]
    NoScript,
    #[error("ERR Function not found")]
    NoSuchFunction,
    #[error("ERR Library not found")]
    NoSuchLibrary,
    #[error("ERR Library '{0}' already exists")]
    LibraryExists(Box<str>),
    #[error("ERR Library {0} already exists")]
    RestoredLibraryExists(Box<str>),
    #[error("ERR Function {0} already exists")]
    FunctionExists(Box<str>),
    #[error("ERR Bad number of keys provided")]
    BadKeyCount,
    #[error("ERR Number of keys can't be negative")]
    NegativeKeyCount,
    #[error("ERR Number of keys can't be greater than number of args")]
    TooFewScriptKeys,
    #[error("ERR SCRIPT FLUSH only support SYNC|ASYNC option")]
    ScriptFlushMode,
    #[error("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")]
    FunctionFlushMode,
    #[error("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")]
    RestorePolicy,
    #[error("ERR DUMP payload version or checksum are wrong")]
    BadLibraryPayload,
    #[error("ERR Unknown option given: {0}")]
    UnknownLoadOption(Box<str>),
    #[error("ERR Unknown argument {0}")]
    UnknownListArgument(Box<str>),
    #[error("ERR library name argument was not given")]
    NoLibraryPattern,
    #[error("ERR Can not execute a script with write flag using *_ro command.")]
    WritingScriptAsReadOnly,
    #[error("ERR Write commands are not allowed from read-only scripts.")]
    WriteInReadOnlyScript,
    #[error("ERR Unknown Redis command called from script")]
    UnknownScriptCall,
    #[error("ERR Wrong number of args calling Redis command from script")]
    ScriptCallArity,
    #[error("ERR This Redis command is not allowed from script")]
    NotFromScript,
    #[error("ERR Script tried to access {0}, but script-locality=hashtag confines it to the hash tag of its KEYS")]
    OutsideScriptLocality(Box<str>),
    #[error("ERR Script tried to access {0}, although it was taken to touch only its KEYS")]
    KeyNotAtHand(Box<str>),
    #[error("BUSY Redis is busy running a script. You can only call {0} KILL or SHUTDOWN NOSAVE.")]
    Busy(&'static str),
    #[error("NOTBUSY No scripts in execution right now.")]
    NotBusy,
    #[error(
        "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the \
         script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command."
    )]
    Unkillable,

    // The nodes of a cluster.
    #[error("ERR This instance has cluster support disabled")]
    ClusterDisabled,
    #[error("ERR The cluster is emulated by one server, and cannot be changed")]
    ClusterIsEmulated,
    #[error("ERR Invalid slot")]
    InvalidSlot,
    #[error("ERR Invalid slot or number of keys")]
    InvalidSlotOrCount,
    /// A node's own refusal of a CLUSTER subcommand.
    #[error("{0}")]
    Cluster(Box<str>),
    #[error("ERR A script cannot change the cluster")]
    ClusterChangeInScript,
    #[error("ERR REPLICAOF not allowed in cluster mode.")]
    ReplicaOfInCluster,
    #[error("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.")]
    FailoverInCluster,
    #[error("ERR Unknown node {0}")]
    UnknownNode(Box<str>),

    // The keys and slots of a cluster.
    #[error("MOVED {0}")]
    Moved(Box<str>),
    #[error("ASK {0}")]
    Ask(Box<str>),
    #[error("TRYAGAIN Multiple keys request during rehashing of slot")]
    TryAgain,
    #[error("CROSSSLOT Keys in request don't hash to the same slot")]
    CrossSlot,
    #[error("CLUSTERDOWN The cluster is down")]
    ClusterDown,
    #[error("CLUSTERDOWN The cluster is down and only accepts read commands")]
    ClusterDownForWrites,
    #[error("CLUSTERDOWN Hash slot not served")]
    SlotNotServed,
    #[error("ERR {0} is not allowed in cluster mode")]
    NotInCluster(&'static str),
    #[error("ERR {0} option of SORT denied in Cluster mode when keys formed by the pattern may be in different slots.")]
    SortAcrossSlots(&'static str),
    #[error("ERR Can not run script on cluster, 'no-cluster' flag is set.")]
    ScriptNotForCluster,
    #[error("ERR Script attempted to {0}")]
    ScriptAttempted(&'static str),
    #[error("ERR Command '{0}' in script attempted to access keys that don't hash to the same slot")]
    ScriptCallCrossSlot(&'static str),
    #[error(
        "ERR Unable to execute command '{0}' in script because undeclared keys were accessed during rehashing of the slot"
    )]
    ScriptCallTryAgain(&'static str),
    #[error("ERR Invalid or out of range slot")]
    SlotOutOfRange,
    #[error("ERR Start slot number {0} is greater than end slot number {1}")]
    ReversedSlots(usize, usize),
    #[error("ERR unknown subcommand or wrong number of arguments for '{0}'. Try CLUSTER HELP.")]
    BadSlotStats(Box<str>),
    #[error("ERR Unrecognized sort metric for ORDERBY.")]
    UnknownSlotMetric,
    #[error("ERR Limit has to lie in between 1 and 16384 (maximum number of slots).")]
    BadSlotLimit,
    #[error("ERR Multiple filters of the same type are disallowed.")]
    RepeatedSlotFilter,
    #[error("ERR The emulated cluster keeps no figures for its slots")]
    SlotStatsAreEmulated,

    // Numbers, timeouts and cursors.
    #[error("ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807")]
    NotNegatable,
    #[error("ERR increment or decrement would overflow")]
    Overflow,
    #[error("ERR increment would produce NaN or Infinity")]
    NotFiniteSum,
    #[error("ERR timeout is not a float or out of range")]
    TimeoutNotAFloat,
    #[error("ERR timeout is not an integer or out of range")]
    TimeoutNotAnInteger,
    #[error("ERR timeout is negative")]
    TimeoutNegative,
    #[error("ERR timeout is out of range")]
    TimeoutOutOfRange,
    #[error("ERR invalid expire time in '{0}' command")]
    InvalidExpireTime(&'static str),
    #[error("ERR invalid cursor")]
    InvalidCursor,
    #[error("ERR numkeys should be greater than 0")]
    NumkeysNotPositive,
    #[error("ERR count should be greater than 0")]
    CountNotPositive,

    // Strings, lists and keys.
    #[error("ERR string exceeds maximum allowed size (proto-max-bulk-len)")]
    StringTooLong,
    #[error("ERR offset is out of range")]
    OffsetOutOfRange,
    #[error("ERR decrement would overflow")]
    DecrementOverflow,
    #[error("ERR The specified keys must contain string values")]
    LcsTypes,
    #[error("ERR If you want both the length and indexes, please just use IDX.")]
    LcsLenAndIdx,
    #[error("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")]
    LcsTooLarge,
    #[error("ERR index out of range")]
    IndexOutOfRange,
    #[error(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list"
    )]
    ZeroRank,
    #[error("ERR {0} can't be negative")]
    Negative(&'static str),
    #[error("ERR source and destination objects are the same")]
    SameObject,
    #[error("ERR value is out of range, value must between -2147483648 and 2147483647")]
    NotAnInt32,
    #[error("ERR invalid {0} DB index")]
    InvalidDatabase(&'static str),
    #[error("ERR Unsupported option {0}")]
    UnsupportedOption(Box<str>),
    #[error("ERR NX and XX, GT or LT options at the same time are not compatible")]
    ExpireNxConflict,
    #[error("ERR GT and LT options at the same time are not compatible")]
    ExpireGtLtConflict,
    #[error(
        "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust."
    )]
    FrequencyNotTracked,
    #[error(
        "ERR An LFU maxmemory policy is selected, idle time not tracked. Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust."
    )]
    IdleTimeNotTracked,
    #[error("OOM command not allowed when used memory > 'maxmemory'.")]
    OutOfMemory,

    #[error("BUSYKEY Target key name already exists.")]
    KeyExists,
    #[error("ERR Invalid {0} value, must be >= 0")]
    NegativeRestoreValue(&'static str),
    #[error("ERR Invalid FREQ value, must be >= 0 and <= 255")]
    InvalidFrequency,
    #[error("ERR DUMP payload version or checksum are wrong")]
    BadPayloadFooter,
    #[error("ERR Bad data format")]
    BadPayload,
    #[error("ERR When using MIGRATE KEYS option, the key argument must be set to the empty string")]
    MigrateKeyAndKeys,
    #[error("ERR not enough memory")]
    ScriptCallReplyTooLarge,
    #[error("ERR SCRIPT LOAD has filled the script cache, and SCRIPT FLUSH empties it")]
    ScriptCacheFull,
    #[error("IOERR error or timeout {0}")]
    MigrateFailed(&'static str),
    #[error("ERR Target instance replied with error: {0}")]
    MigrateRefused(Box<str>),
    #[error("ERR {0}")]
    Inexpressible(Box<str>),
    #[error("IOERR {0}")]
    Unreadable(#[from] hawker_collections::cold::Unreadable),

    // Streams, bitmaps and HyperLogLog.
    #[error("ERR Invalid stream ID specified as stream command argument")]
    InvalidStreamId,
    #[error("ERR invalid {0} ID for the interval")]
    InvalidInterval(&'static str),
    #[error("ERR The ID specified in XADD must be greater than 0-0")]
    ZeroStreamId,
    #[error("ERR The ID specified in XADD is equal or smaller than the target stream top item")]
    StreamIdTooSmall,
    #[error("ERR The stream has exhausted the last possible ID, unable to add more items")]
    StreamExhausted,
    #[error("ERR The {0} argument must be >= 0.")]
    NegativeTrimArgument(&'static str),
    #[error("ERR syntax error, MAXLEN and MINID options at the same time are not compatible")]
    TwoTrimStrategies,
    #[error("ERR syntax error, XTRIM must be called with a trimming strategy")]
    NoTrimStrategy,
    #[error("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy")]
    LimitWithoutStrategy,
    #[error("ERR syntax error, LIMIT cannot be used without the special ~ option")]
    LimitWithoutTilde,
    #[error("ERR entries_added must be positive")]
    NegativeEntriesAdded,
    #[error("ERR The ID specified in XSETID is smaller than {0}")]
    SetIdTooSmall(&'static str),
    #[error("ERR The entries_added specified in XSETID is smaller than the target stream length")]
    TooFewEntriesAdded,
    #[error("ERR value for ENTRIESREAD must be positive or -1")]
    InvalidEntriesRead,
    #[error(
        "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically."
    )]
    GroupNeedsKey,
    #[error("BUSYGROUP Consumer Group name already exists")]
    GroupExists,
    #[error("NOGROUP No such consumer group '{}' for key name '{}'", .0.group, .0.key)]
    NoGroup(Box<KeyAndGroup>),
    #[error("NOGROUP No such key '{}' or consumer group '{}'", .0.key, .0.group)]
    NoKeyOrGroup(Box<KeyAndGroup>),
    #[error("NOGROUP No such key '{}' or consumer group '{}' in XREADGROUP with GROUP option", .0.key, .0.group)]
    NoGroupToRead(Box<KeyAndGroup>),
    #[error("ERR The {0} option is only supported by XREADGROUP. You called XREAD instead.")]
    OnlyInXreadgroup(&'static str),
    #[error("ERR min-idle-time {0}")]
    InvalidClaimTime(&'static str),
    #[error("ERR Number of IDs must be a positive integer")]
    InvalidIdCount,
    #[error("ERR The `numids` parameter must match the number of arguments")]
    IdCountMismatch,
    #[error("ERR IDS option is required")]
    IdsMissing,
    #[error("ERR mode must be SILENT, FAIL, or FATAL")]
    InvalidReleaseMode,
    #[error("ERR numids must be a positive integer")]
    InvalidReleaseCount,
    #[error("ERR number of IDs doesn't match numids")]
    ReleaseCountMismatch,
    #[error("ERR syntax error, expected IDS keyword")]
    ReleasedIdsMissing,
    #[error("ERR Unrecognized XNACK option '{0}'")]
    UnknownReleaseOption(Box<str>),
    #[error("ERR Invalid RETRYCOUNT value, must be >= 0")]
    NegativeRetryCount,
    #[error("ERR syntax error, {0}")]
    InvalidIdempotence(&'static str),
    #[error("ERR {0} ID must be non-empty")]
    EmptyProducerId(&'static str),
    #[error("ERR No such message in stream")]
    NoSuchEntry,
    #[error("ERR IID already exists for this producer with a different stream ID")]
    ProducerIdTaken,
    #[error("ERR {0} specified multiple times")]
    RepeatedStreamLimit(&'static str),
    #[error("ERR {0}")]
    StreamLimitRange(Box<str>),
    #[error("ERR At least one parameter must be specified")]
    NoStreamLimit,
    #[error("ERR Missing GROUP option for XREADGROUP")]
    MissingGroup,
    #[error("ERR Unbalanced 'xread' list of streams: for each stream key an ID or '$' must be specified.")]
    UnbalancedXread,
    #[error("ERR Unbalanced 'xreadgroup' list of streams: for each stream key an ID or '>' must be specified.")]
    UnbalancedXreadgroup,
    #[error("ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.")]
    NewEntriesNeedGroup,
    #[error(
        "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just return an empty result set."
    )]
    LastIdInGroup,
    #[error("ERR Invalid min-idle-time argument for {0}")]
    InvalidMinIdleTime(&'static str),
    #[error("ERR Invalid {0} option argument for XCLAIM")]
    InvalidClaimOption(&'static str),
    #[error("ERR Unrecognized XCLAIM option '{0}'")]
    UnknownClaimOption(Box<str>),
    #[error("ERR COUNT must be > 0")]
    InvalidClaimCount,
    #[error("ERR bit offset is not an integer or out of range")]
    InvalidBitOffset,
    #[error("ERR bit is not an integer or out of range")]
    InvalidBit,
    #[error("ERR The bit argument must be 1 or 0.")]
    BitNotZeroOrOne,
    #[error("ERR BITOP NOT must be called with a single source key.")]
    NotWithSeveralKeys,
    #[error("ERR BITOP {0} must be called with at least two source keys.")]
    TooFewSources(&'static str),
    #[error("ERR must be exactly 16 hexadecimal characters")]
    DigestLength,
    #[error("ERR Key should be of string type if conditions are specified")]
    ConditionOnOtherType,
    #[error("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE")]
    UnknownCondition,
    #[error("ERR invalid numkeys value")]
    InvalidNumkeys,
    #[error("ERR {0} is not an integer or out of range")]
    OptionNotAnInteger(&'static str),
    #[error("ERR {0} is not a valid float")]
    OptionNotAFloat(&'static str),
    #[error("ERR {0} cannot be Infinity")]
    Infinite(&'static str),
    #[error("ERR LBOUND can't be greater than UBOUND")]
    BoundsCrossed,
    #[error("ERR ENX flag requires an expiration")]
    EnxWithoutExpiry,
    #[error("ERR applied increment would {0}")]
    AppliedIncrement(&'static str),
    #[error("ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.")]
    InvalidBitfieldType,
    #[error("ERR Invalid OVERFLOW type specified")]
    InvalidOverflow,
    #[error("ERR BITFIELD_RO only supports the GET subcommand")]
    BitfieldReadOnly,
    #[error("WRONGTYPE Key is not a valid HyperLogLog string value.")]
    NotHyperLogLog,
    #[error("INVALIDOBJ Corrupted HLL object detected")]
    DamagedHyperLogLog,
    #[error("ERR The specified key does not exist")]
    NoSuchHyperLogLog,
    #[error("ERR HLL encoding is not sparse")]
    NotSparse,
    #[error("ERR Unknown PFDEBUG subcommand '{0}'")]
    UnknownPfdebugSubcommand(Box<str>),
    #[error("ERR TESTFAILED {0}")]
    SelfTestFailed(&'static str),

    // Hashes, sets and sorted sets.
    #[error("ERR value is out of range")]
    OutOfRange,
    #[error("ERR value is out of range, a sample with repeats is limited to 10000000 elements and 512 MB")]
    SampleTooLarge,
    #[error("ERR Number of keys can't be greater than number of args")]
    MoreKeysThanArguments,
    #[error("ERR LIMIT can't be negative")]
    NegativeLimit,
    #[error("ERR hash value is not an integer")]
    FieldNotAnInteger,
    #[error("ERR hash value is not a float")]
    FieldNotAFloat,
    #[error("ERR value is NaN or Infinity")]
    NotFinite,
    #[error("ERR invalid expire time, must be >= 0")]
    NegativeExpireTime,
    #[error("ERR Mandatory argument FIELDS is missing or not at the right position")]
    FieldsMissing,
    #[error("ERR Number of fields must be a positive integer")]
    FieldCountNotPositive,
    #[error("ERR Parameter `numFields` should be greater than 0")]
    NumfieldsNotPositive,
    #[error("ERR The `numfields` parameter must match the number of arguments")]
    NumfieldsMismatch,
    #[error("ERR unknown argument: {0}")]
    UnknownArgument(Box<str>),
    #[error("ERR Only one of {0} arguments can be specified")]
    OnlyOneOf(&'static str),
    #[error("ERR FIELDS keyword specified multiple times")]
    FieldsRepeated,
    #[error("ERR missing {0}")]
    Missing(&'static str),
    #[error("ERR invalid number of {0}")]
    InvalidNumberOf(&'static str),
    #[error("ERR wrong number of {0}")]
    WrongNumberOf(&'static str),
    #[error("ERR XX and NX options at the same time are not compatible")]
    AddNxWithXx,
    #[error("ERR GT, LT, and/or NX options at the same time are not compatible")]
    AddConditionsClash,
    #[error("ERR INCR option supports a single increment-element pair")]
    IncrementOfSeveral,
    #[error("ERR resulting score is not a number (NaN)")]
    ScoreIsNan,
    #[error("ERR min or max is not a float")]
    BadScoreBound,
    #[error("ERR min or max not valid string range item")]
    BadNameBound,
    #[error("ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX")]
    LimitByRank,
    #[error("ERR syntax error, WITHSCORES not supported in combination with BYLEX")]
    ScoresByName,
    #[error("ERR at least 1 input key is needed for '{0}' command")]
    NoInputKey(&'static str),
    #[error("ERR weight value is not a float")]
    WeightNotAFloat,

    // Geo and SORT.
    #[error("ERR invalid longitude,latitude pair {0}")]
    OffTheMap(Box<str>),
    #[error("ERR unsupported unit provided. please use M, KM, FT, MI")]
    UnknownUnit,
    #[error("ERR need numeric {0}")]
    NotNumeric(&'static str),
    #[error("ERR radius cannot be negative")]
    NegativeRadius,
    #[error("ERR height or width cannot be negative")]
    NegativeBox,
    #[error("ERR could not decode requested zset member")]
    NoSuchPlace,
    #[error("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices")]
    TooFewVertices,
    #[error("ERR COUNT must be > 0")]
    GeoCountNotPositive,
    #[error("ERR {0} is not compatible with WITHDIST, WITHHASH and WITHCOORD options")]
    StoreWithDetails(&'static str),
    #[error("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for {0}")]
    NoCenter(Box<str>),
    #[error("ERR exactly one of BYRADIUS and BYBOX can be specified for {0}")]
    NoShape(Box<str>),
    #[error("ERR the ANY argument requires COUNT argument")]
    AnyWithoutCount,
    #[error("ERR One or more scores can't be converted into double")]
    WeightsNotNumbers,

    // Connections, transactions and the server.
    #[error("ERR MULTI calls can not be nested")]
    NestedMulti,
    #[error("ERR {0} without MULTI")]
    WithoutMulti(&'static str),
    #[error("ERR WATCH inside MULTI is not allowed")]
    WatchInMulti,
    #[error("ERR Command not allowed inside a transaction")]
    NotInTransaction,
    #[error("EXECABORT Transaction discarded because of previous errors.")]
    ExecAborted,
    #[error("EXECABORT Transaction discarded because of: {0}")]
    ExecRefused(Box<str>),
    #[error(
        "ERR Can't execute '{0}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this \
         context"
    )]
    Subscribed(&'static str),
    #[error("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client")]
    ShardSubscribeInMulti,
    #[error("UNBLOCKED client unblocked via CLIENT UNBLOCK")]
    Unblocked,
    #[error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")]
    UnblockReason,
    #[error("WRONGPASS invalid username-password pair or user is disabled.")]
    WrongPassword,
    #[error(
        "ERR AUTH <password> called without any password configured for the default user. Are you sure your \
         configuration is correct?"
    )]
    NoPasswordSet,
    #[error("ERR No such user '{0}'")]
    NoSuchUser(Box<str>),
    #[error("NOAUTH Authentication required.")]
    NoAuth,
    #[error(
        "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
         <pass> option can be used to authenticate the client and select the RESP protocol version at the same time"
    )]
    HelloWithoutAuth,
    #[error("NOPERM {0}")]
    NoPermission(Box<str>),
    #[error(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This command \
         is no longer allowed for the following reason: no permission to {0}"
    )]
    PermissionLost(&'static str),
    #[error(
        "DENIED Redis is running in protected mode: the default user has no password, so only clients on loopback or \
         the Unix socket are served. Set a password with requirepass or ACL SETUSER, or turn the protection off with \
         'protected-mode no' if nobody untrusted can reach this port."
    )]
    ProtectedMode,
    #[error(
        "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a \
         local connection, otherwise you need to set this option in the configuration file, and then restart the server."
    )]
    DebugDisabled,
    #[error("ERR {0}")]
    Acl(Box<str>),
    #[error("ERR {0} WARNING: ACL errors detected, no change to the previously active ACL rules was performed")]
    AclFile(Box<str>),
    #[error(
        "ERR This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER \
         command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order to store \
         users in the Redis configuration."
    )]
    NoAclFile,
    #[error("ERR There was an error trying to save the ACLs. Please check the server logs for more information")]
    AclNotSaved,
    #[error("ERR The 'default' user cannot be removed")]
    DefaultUserStays,
    #[error("ERR Unknown category '{0}'")]
    UnknownCategory(Box<str>),
    #[error(
        "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096"
    )]
    GenpassBits,
    #[error("ERR The server is running without a config file")]
    NoConfigFile,
    #[error("ERR Rewriting config file: {0}")]
    Rewrite(Box<str>),
    #[error("ERR Protocol version is not an integer or out of range")]
    ProtocolNotANumber,
    #[error("NOPROTO unsupported protocol version")]
    UnknownProtocol,
    #[error("ERR Syntax error in HELLO option '{0}'")]
    HelloSyntax(Box<str>),
    #[error("ERR Client names cannot contain spaces, newlines or special characters.")]
    BadClientName,
    #[error("ERR {0} cannot contain spaces, newlines or special characters.")]
    BadClientAttribute(Box<str>),
    #[error("ERR Unrecognized option '{0}'")]
    UnknownClientAttribute(Box<str>),
    #[error("ERR Unknown client type '{0}'")]
    UnknownClientType(Box<str>),
    #[error("ERR Invalid client ID")]
    BadClientId,
    #[error("ERR client-id should be greater than 0")]
    ClientIdNotPositive,
    #[error("ERR {0} should be greater than 0")]
    OptionNotPositive(&'static str),
    #[error("ERR {0}")]
    BadFilter(Box<str>),
    #[error("REDIRECT {0}")]
    Redirect(Box<str>),
    #[error("ERR type should be one of the following: slow, large-request, large-reply")]
    UnknownCommandLog,
    #[error("ERR Background saving is currently not in progress or scheduled")]
    NoSaveToCancel,
    #[error("ERR SHUTDOWN FAILOVER is only supported in cluster mode.")]
    ShutdownFailover,
    #[error("ERR Hawker has no SHUTDOWN FAILOVER. Run CLUSTER FAILOVER on a replica, and then SHUTDOWN.")]
    ShutdownFailoverInCluster,
    #[error("ERR No such client")]
    NoSuchClient,
    #[error("ERR A client can only redirect to a single other client")]
    SecondRedirect,
    #[error("ERR The client ID you want redirect to does not exist")]
    NoRedirectTarget,
    #[error("ERR PREFIX option requires BCAST mode to be enabled")]
    PrefixWithoutBroadcast,
    #[error(
        "ERR You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it \
         with a different mode."
    )]
    BroadcastSwitched,
    #[error("ERR OPTIN and OPTOUT are not compatible with BCAST")]
    OptWithBroadcast,
    #[error("ERR You can't use both OPTIN and OPTOUT")]
    OptInAndOut,
    #[error(
        "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it \
         with a different mode."
    )]
    OptSwitched,
    #[error("ERR Prefix {0}. Prefixes for a single client must not overlap.")]
    PrefixesOverlap(Box<str>),
    #[error(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled"
    )]
    CachingWithoutTracking,
    #[error("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")]
    CachingYes,
    #[error("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")]
    CachingNo,
    #[error("ERR Unknown option or number of arguments for CONFIG SET - '{0}'")]
    UnknownSetting(Box<str>),
    #[error("ERR CONFIG SET failed (possibly related to argument {0}")]
    ConfigSet(Box<str>),
    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
    #[error("ERR max number of clients reached")]
    TooManyClients,
    #[error("ERR CLIENT PAUSE mode must be WRITE or ALL")]
    PauseMode,
    #[error("ERR MONITOR isn't allowed for DENY BLOCKING client")]
    MonitorInTransaction,
    #[error("ERR Replica can't interact with the keyspace")]
    MonitorUsesKeys,
    #[error("ERR count should be greater than or equal to -1")]
    SlowLogCount,
    #[error("ERR No samples available for event '{0}'")]
    NoLatencySamples(Box<str>),
    #[error("ERR RESP2 is not supported by this command")]
    NeedsResp3,
    #[error(
        "ERR Wrong protocol type name. Please use one of the following: \
         string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false"
    )]
    UnknownReplyType,
    #[error("MISCONF {0}")]
    DiskFailed(Box<str>),
    #[error("ERR Background save already in progress")]
    SaveInProgress,
    #[error("ERR Background append only file rewriting already in progress")]
    RewriteInProgress,
    #[error(
        "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to schedule a \
         BGSAVE whenever possible."
    )]
    SaveMustWait,
    #[error("ERR {0}")]
    StoreFailed(Box<str>),
    #[error("ERR Errors trying to SHUTDOWN. Check logs.")]
    CannotShutDown,
    #[error("ERR No shutdown in progress.")]
    NoShutdown,
    #[error("ERR Invalid command specified")]
    KeysOfUnknownCommand,
    #[error("ERR The command has no key arguments")]
    KeysOfKeylessCommand,
    #[error("ERR Invalid number of arguments specified for command")]
    KeysOfWrongArity,
    #[error("ERR Invalid arguments specified for command")]
    KeysOfBadArguments,

    // Replication.
    #[error("READONLY You can't write against a read only replica.")]
    ReadOnlyReplica,
    #[error("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.")]
    PrimaryDown,
    #[error("ERR Can not execute the command on a stale replica")]
    StaleScriptCall,
    #[error("NOREPLICAS Not enough good replicas to write.")]
    NoReplicas,
    #[error("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)")]
    Demoted,
    #[error("ERR Command is not valid when client is a replica.")]
    NotForReplicas,
    #[error("ERR Invalid master host")]
    BadPrimaryHost,
    #[error("ERR Invalid master port")]
    BadPrimaryPort,
    #[error("ERR REPLICAOF not allowed while failing over.")]
    FollowDuringFailover,
    #[error("NOMASTERLINK Can't SYNC while failing over")]
    SyncDuringFailover,
    #[error("NOMASTERLINK Can't SYNC while not connected with my master")]
    SyncWithoutPrimary,
    #[error("ERR PSYNC FAILOVER can't be sent to a master.")]
    HandoverToPrimary,
    #[error("ERR PSYNC FAILOVER replid must match my replid.")]
    HandoverOfOtherHistory,
    #[error("ERR REPLCONF ip-address provided by replica instance is too long: {0} bytes")]
    LongReplicaHost(usize),
    #[error("ERR Missing rdb-filter-only values")]
    NoSnapshotFilter,
    #[error("ERR Unsupported rdb-filter-only option: {0}")]
    UnknownSnapshotFilter(Box<str>),
    #[error("ERR Unrecognized REPLCONF option: {0}")]
    UnknownReplconfOption(Box<str>),
    #[error("ERR Unrecognized version format: {0}")]
    UnknownReplicaVersion(Box<str>),
    #[error("ERR value is out of range, value must between 0 and 1")]
    NotAFlag,
    #[error(
        "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is \
         configured to be writable (which is not the default) writes to replicas are just local and are not propagated."
    )]
    WaitOnReplica,
    #[error(
        "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and \
         are not propagated."
    )]
    WaitAofOnReplica,
    #[error("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.")]
    WaitAofWithoutLog,
    #[error("ERR No failover in progress.")]
    NoFailover,
    #[error("ERR FAILOVER timeout must be greater than 0")]
    FailoverTimeout,
    #[error("ERR FAILOVER already in progress.")]
    FailoverInProgress,
    #[error("ERR FAILOVER is not valid when server is a replica.")]
    FailoverOfReplica,
    #[error("ERR FAILOVER requires connected replicas.")]
    FailoverWithoutReplicas,
    #[error("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")]
    FailoverForce,
    #[error("ERR FAILOVER target HOST and PORT is not a replica.")]
    FailoverToStranger,
    #[error("ERR FAILOVER target replica is not online.")]
    FailoverToOffline,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyAndGroup {
    pub key: Box<str>,
    pub group: Box<str>,
}

impl From<WrongType> for CommandError {
    fn from(_: WrongType) -> CommandError {
        CommandError::WrongType
    }
}

impl CommandError {
    /// Whether it tells a client to try elsewhere or later, in words that client libraries act on.
    pub fn is_redirection(&self) -> bool {
        use CommandError::*;
        matches!(
            self,
            Redirect(_) | Moved(_) | Ask(_) | TryAgain | CrossSlot | ClusterDown | ClusterDownForWrites | SlotNotServed
        )
    }

    /// A user's bytes, fit to stand inside an error text: at most 128 of them, as in Redis.
    pub fn excerpt(bytes: &[u8]) -> Box<str> {
        String::from_utf8_lossy(&bytes[..bytes.len().min(128)]).into()
    }

    /// A subcommand whose arguments make no sense.
    pub fn subcommand_syntax(args: hawker_resp::Args) -> CommandError {
        CommandError::SubcommandSyntax(Self::try_help(args))
    }

    pub(crate) fn try_help(args: hawker_resp::Args) -> Box<str> {
        let (command, subcommand) = (Self::excerpt(args.at(0)).to_ascii_uppercase(), Self::excerpt(args.at(1)));
        format!("'{subcommand}'. Try {command} HELP.").into()
    }
}
