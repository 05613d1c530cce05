// Lock spaces that are bound together for a while.
#include "fixture.hpp"
#include "mssql_locks/core/bond.hpp"

namespace mssql_locks::test {
namespace {

class Bonds : public FourSessions {
protected:
    static void join(Session& session, const Session& host) { Bond(session.locker.table()).join(host.id); }
    static void leave(Session& session) { Bond(session.locker.table()).leave(); }
};

TEST_F(Bonds, PartnersPassEachOtherAndThoseWhoWaitForThem) {
    GRANTED(a.keep(key(1), Mode::X));
    WAITS(c.lock(key(1), Mode::X));
    join(b, a);
    GRANTED(b.keep(key(1), Mode::U));
    EXPECT_EQ(locks(b), "OBJECT IX; KEY U");
    a.locker.end_transaction();
    leave(a);
    EXPECT_EQ(c.state(), WaitState::Waiting);
    b.locker.end_transaction();
    GRANTED(c.resume());
}

TEST_F(Bonds, JoiningEndsAWaitForThePartner) {
    GRANTED(b.keep(key(1), Mode::X));
    WAITS(c.lock(key(1), Mode::X));
    WAITS(a.lock(key(1), Mode::S));
    join(b, a);
    GRANTED(a.resume());
    EXPECT_EQ(c.state(), WaitState::Waiting);
}

TEST_F(Bonds, LastUntilTheHostOrTheLastGuestLeaves) {
    join(b, a);
    join(c, a);
    join(d, a);
    leave(d);
    EXPECT_TRUE(world.shared.are_one(b.id, c.id));
    EXPECT_FALSE(world.shared.are_one(a.id, d.id));
    leave(a);
    EXPECT_FALSE(world.shared.are_one(b.id, c.id));
    join(b, a);
    leave(b);
    EXPECT_FALSE(world.shared.is_bound(a.id));
}

TEST_F(Bonds, AWaitOutlastsTheBondAndThenMindsThePartner) {
    join(b, a);
    GRANTED(a.keep(key(1), Mode::S));
    GRANTED(c.lock(key(1), Mode::S));
    WAITS(b.lock(key(1), Mode::X));
    leave(a);
    c.release(key(1));
    EXPECT_EQ(b.state(), WaitState::Waiting);
    a.locker.end_transaction();
    GRANTED(b.resume());
}

TEST_F(Bonds, ACycleMayEnterByOnePartnerAndLeaveByAnother) {
    join(b, a);
    GRANTED(a.keep(key(1), Mode::X));
    GRANTED(c.keep(key(2), Mode::X));
    WAITS(b.lock(key(2), Mode::S));
    WAITS(c.lock(key(1), Mode::S));
    b.detector.check_lasting_wait();
    c.detector.check_lasting_wait();
    EXPECT_EQ(b.state(), WaitState::Waiting);
    EXPECT_EQ(c.state(), WaitState::Victim);
}

} // namespace
} // namespace mssql_locks::test
