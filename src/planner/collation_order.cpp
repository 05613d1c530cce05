#include "mssql_locks/planner/collation_order.hpp"

#include "mssql_locks/planner/icu_order.hpp"
#include "mssql_locks/planner/libc_order.hpp"

extern "C" {
#include "catalog/pg_collation.h"
}

namespace mssql_locks {

namespace {

struct KnownOrder {
    Oid collation;
    const CollationOrder* order;
    const KnownOrder* next;
};

// Never invalidated, like PostgreSQL's own cache of collations.
const KnownOrder* known_orders = nullptr;

const CollationOrder* make_order(Oid collation) {
    if (compat::sorts_bytewise(collation))
        return make_byte_order();
    pg_locale_t locale = pg_newlocale_from_collation(collation);
    if (locale == nullptr || locale->provider == COLLPROVIDER_LIBC)
        return make_libc_order(locale);
    return locale->provider == COLLPROVIDER_ICU ? make_icu_order(locale) : nullptr;
}

} // namespace

const CollationOrder* CollationOrder::of(Oid collation) {
    for (const KnownOrder* known = known_orders; known != nullptr; known = known->next) {
        if (known->collation == collation)
            return known->order;
    }
    if (!OidIsValid(collation))
        return nullptr;
    MemoryContext memory = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks collation", ALLOCSET_SMALL_SIZES);
    MemoryContext caller = MemoryContextSwitchTo(memory);
    known_orders = make_in_context<KnownOrder>(collation, make_order(collation), known_orders);
    MemoryContextSwitchTo(caller);
    MemoryContextSetParent(memory, TopMemoryContext);
    return known_orders->order;
}

} // namespace mssql_locks
