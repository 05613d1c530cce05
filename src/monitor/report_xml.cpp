// SQL Server's XML for a deadlock and for a blocked process.
#include "mssql_locks/monitor/deadlock_documents.hpp"
#include "mssql_locks/monitor/wait_formats.hpp"
#include "mssql_locks/monitor/xml_writer.hpp"

namespace mssql_locks {

namespace {

const char* process_id(int pid) {
    return psprintf("process%x", pid);
}

const char* native_mode_name(const ObservedMode& mode) {
    return mode.native == NoLock ? nullptr : GetLockmodeName(DEFAULT_LOCKMETHOD, mode.native);
}

// The T-SQL options that PostgreSQL always behaves as having, in the bits that sp_BlitzLock decodes.
// CURSOR_CLOSE_ON_COMMIT, ANSI_WARNINGS, ANSI_PADDING, ANSI_NULLS, ARITHABORT, QUOTED_IDENTIFIER, ANSI_NULL_DFLT_ON,
// CONCAT_NULL_YIELDS_NULL and XACT_ABORT.
constexpr int64 kSessionOptions = 0x4 | 0x8 | 0x10 | 0x20 | 0x40 | 0x100 | 0x400 | 0x1000 | 0x4000;
// ARITHABORT, ANSI_PADDING, ANSI_NULL_DEFAULT, CONCAT_NULL_YIELDS_NULL, RECURSIVE_TRIGGERS, QUOTED_IDENTIFIER,
// CURSOR_CLOSE_ON_COMMIT and ANSI_NULLS.
constexpr int64 kDatabaseOptions = 0x1000 | 0x2000 | 0x4000 | 0x10000 | 0x20000 | 0x800000 | 0x2000000 | 0x4000000;

// Each frame's text is its whole statement. Tools skip a frame whose handle is zero.
void write_stack(XmlWriter& xml, const DeadlockParty& party) {
    const SessionInfo& session = party.session;
    const auto write_frame = [&](const char* name, int line, const char* handle, const char* statement) {
        xml.start("frame").attribute("procname", name).number("line", line);
        xml.number("stmtstart", 0).number("stmtend", -1).attribute("sqlhandle", handle).end_with_text(statement);
    };
    xml.start("executionStack");
    for (const Frame& frame : party.frames) {
        if (frame.name[0] != '\0')
            write_frame(frame.name, frame.line, psprintf("0x03%08x%08x", session.database, frame.routine),
                        frame.statement);
    }
    if (session.is_running || !party.shows_session)
        write_frame("adhoc", 1, psprintf("0x%08x%016llx", session.pid, static_cast<long long>(session.query_started)),
                    session.query);
    xml.end();
}

// Ends the element of a process.
void write_session(XmlWriter& xml, const DeadlockParty& party, const char* status) {
    const SessionInfo& session = party.session;
    const SessionOptions& options = session.activity.options;
    xml.attribute("status", status).number("spid", session.pid);
    xml.number("sbid", 0).number("ecid", 0).number("priority", options.deadlock_priority);
    xml.number("trancount", session.is_in_block ? 1 : 0).time("lastbatchstarted", session.query_started);
    xml.time("lastbatchcompleted", session.last_completed);
    xml.attribute("clientapp", session.application).attribute("hostname", session.host);
    xml.attribute("loginname", session.login);
    xml.attribute("isolationlevel",
                  psprintf("%s (%d)", isolation_name(options.isolation), static_cast<int>(options.isolation)));
    xml.number("xactid", session.transaction).number("currentdb", session.database);
    xml.attribute("currentdbname", session.database_name);
    xml.number("lockTimeout", static_cast<std::uint32_t>(options.lock_timeout));
    xml.number("clientoption1", kSessionOptions).number("clientoption2", kDatabaseOptions);
    write_stack(xml, party);
    xml.start("inputbuf").end_with_text(session.query).end();
}

void write_process(XmlWriter& xml, const DeadlockParty& party) {
    const SessionInfo& session = party.session;
    xml.start("process").attribute("id", process_id(session.pid));
    if (party.work)
        xml.number("logused", static_cast<int64>(*party.work));
    if (party.shows_resource)
        xml.attribute("waitresource", wait_resource(party.resource, party.names));
    xml.number("waittime", party.waited_ms).number("ownerId", session.transaction);
    xml.attribute("transactionname", session.is_in_block ? "user_transaction" : "autocommit");
    xml.time("lasttranstarted", session.transaction_started).attribute("lockMode", mode_name(party.requested.mode));
    xml.number("kpid", session.pid);
    write_session(xml, party, "suspended");
}

void write_blocker(XmlWriter& xml, const DeadlockParty& party) {
    const SessionInfo& session = party.session;
    xml.start("process");
    if (!party.shows_session || session.connected == 0) {
        xml.number("spid", session.pid).end();
        return;
    }
    const bool waits = party.requested.mode != Mode::Null;
    if (waits)
        xml.number("waittime", party.waited_ms);
    write_session(xml, party, waits ? "suspended" : session.is_running ? "running" : "sleeping");
}

// The names are those of the subject, so an XACT has none of its own.
void start_lock(XmlWriter& xml, const ObservedResource& resource, const DeadlockParty& party) {
    const ResourceNames& names = party.names;
    xml.start(lock_kind(resource.id.type));
    if (party.shows_resource) {
        for (const Attribute& attribute : lock_attributes(resource, names))
            xml.attribute(attribute.name, attribute.value);
    }
    if (resource.row.exists())
        return;
    if (names.table[0] != '\0')
        xml.attribute("objectname", psprintf("%s.%s.%s", party.session.database_name, names.schema, names.table));
    xml.attribute("indexname", names.index);
}

void write_resource(XmlWriter& xml, const DeadlockParty& party) {
    const ResourceId& id = party.resource.id;
    const Blocker& blocker = party.blocker;
    start_lock(xml, party.resource, party);
    xml.attribute("id", psprintf("lock%zx", party.resource_number + 1));
    xml.attribute("mode", mode_name(blocker.mode.mode));
    xml.attribute("associatedObjectId", party.shows_resource ? associated_object_id(id) : nullptr);
    xml.attribute("pgLock", party.resource.native_name);
    if (party.resource.row.exists()) {
        start_lock(xml.start("UnderlyingResource"), {party.resource.row.id}, party);
        xml.end().end();
    }

    xml.start("owner-list").start("owner").attribute("id", process_id(blocker.pid));
    xml.attribute("mode", mode_name(blocker.mode.mode)).attribute("requestType", blocker.queued ? "wait" : nullptr);
    xml.attribute("pgMode", native_mode_name(blocker.mode)).end().end();
    xml.start("waiter-list").start("waiter").attribute("id", process_id(party.session.pid));
    xml.attribute("mode", mode_name(party.requested.mode));
    xml.attribute("requestType", party.converting ? "convert" : "wait");
    xml.attribute("pgMode", native_mode_name(party.requested)).end().end().end();
}

void write_deadlock(XmlWriter& xml, const Deadlock& deadlock) {
    xml.start("deadlock");
    if (deadlock.length > deadlock.parties.size())
        xml.number("cycleLength", deadlock.length);
    xml.start("victim-list").start("victimProcess").attribute("id", process_id(deadlock.parties[0].session.pid));
    xml.end().end().start("process-list");
    for (const DeadlockParty& party : deadlock.parties)
        write_process(xml, party);
    xml.end().start("resource-list");
    for (const DeadlockParty& party : deadlock.parties)
        write_resource(xml, party);
    xml.end().end();
}

} // namespace

const char* deadlock_xml(const Deadlock& deadlock) {
    XmlWriter xml;
    write_deadlock(xml, deadlock);
    return xml.document();
}

const char* deadlock_event_xml(const Deadlock& deadlock) {
    XmlWriter xml;
    xml.start("event").attribute("name", "xml_deadlock_report").attribute("package", "sqlserver");
    xml.utc_time("timestamp", deadlock.occurred_at).start("data").attribute("name", "xml_report");
    xml.start("type").attribute("name", "xml").attribute("package", "package0").end().start("value");
    write_deadlock(xml, deadlock);
    return xml.end().end().end().document();
}

const char* blocked_process_xml(const Block& block) {
    XmlWriter xml;
    xml.start("blocked-process-report").start("blocked-process");
    write_process(xml, block.parties[0]);
    xml.end().start("blocking-process");
    write_blocker(xml, block.parties[1]);
    return xml.end().end().document();
}

} // namespace mssql_locks
