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

void write_process(XmlWriter& xml, const DeadlockParty& party) {
    const SessionInfo& session = party.session;
    const SessionOptions& options = session.activity.options;
    xml.start("process").attribute("id", process_id(session.pid));
    if (party.work)
        xml.number("logused", static_cast<int64>(*party.work));
    if (party.shows_resource)
        xml.attribute("waitresource", wait_resource(party.resource.id, party.names));
    xml.number("waittime", party.waited_ms).number("ownerId", session.transaction);
    xml.attribute("transactionname", session.is_in_block ? "user_transaction" : "autocommit");
    xml.time("lasttranstarted", session.transaction_started).attribute("lockMode", mode_name(party.requested.mode));
    xml.number("kpid", session.pid).attribute("status", "suspended").number("spid", session.pid);
    xml.number("sbid", 0).number("ecid", 0).number("priority", options.deadlock_priority);
    xml.number("trancount", session.is_in_block ? 1 : 0).time("lastbatchstarted", session.query_started);
    xml.attribute("clientapp", session.application).attribute("hostname", session.host);
    xml.attribute("loginname", session.login);
    xml.attribute("isolationlevel",
                  psprintf("%s (%d)", isolation_name(options.isolation), static_cast<int>(options.isolation)));
    xml.number("xactid", session.transaction).number("currentdb", session.database);
    xml.attribute("currentdbname", session.database_name);
    xml.number("lockTimeout", static_cast<std::uint32_t>(options.lock_timeout));

    // The one frame is the whole of what the client sent. Tools skip a frame whose handle is zero.
    xml.start("executionStack").start("frame").attribute("procname", "adhoc").number("line", 1);
    xml.number("stmtstart", 0).number("stmtend", -1);
    xml.attribute("sqlhandle", psprintf("0x%08x%016llx", session.pid, static_cast<long long>(session.query_started)));
    xml.end_with_text(session.query).end();
    xml.start("inputbuf").end_with_text(session.query).end();
}

void write_resource(XmlWriter& xml, const DeadlockParty& party) {
    const ResourceId& id = party.resource.id;
    const ResourceNames& names = party.names;
    const Blocker& blocker = party.blocker;
    xml.start(lock_kind(id.type));
    if (party.shows_resource) {
        for (const Attribute& attribute : lock_attributes(id, names))
            xml.attribute(attribute.name, attribute.value);
    }
    if (names.table[0] != '\0')
        xml.attribute("objectname", psprintf("%s.%s.%s", party.session.database_name, names.schema, names.table));
    xml.attribute("indexname", names.index).attribute("id", psprintf("lock%zx", party.resource_number + 1));
    xml.attribute("mode", mode_name(blocker.mode.mode));
    xml.attribute("associatedObjectId", party.shows_resource ? associated_object_id(id) : nullptr);
    xml.attribute("pgLock", party.resource.native_name);

    xml.start("owner-list").start("owner").attribute("id", process_id(blocker.pid));
    xml.attribute("mode", mode_name(blocker.mode.mode)).attribute("requestType", blocker.queued ? "wait" : nullptr);
    xml.attribute("pgMode", native_mode_name(blocker.mode)).end().end();
    xml.start("waiter-list").start("waiter").attribute("id", process_id(party.session.pid));
    xml.attribute("mode", mode_name(party.requested.mode));
    xml.attribute("requestType", party.converting ? "convert" : "wait");
    xml.attribute("pgMode", native_mode_name(party.requested)).end().end().end();
}

} // namespace

const char* deadlock_xml(const Deadlock& deadlock) {
    XmlWriter xml;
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
    return xml.end().end().document();
}

} // namespace mssql_locks
