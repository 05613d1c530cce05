// Usage: java Xa URL
//
// Commits and rolls back XA transactions on the enabled table "stock", and prints what another connection sees.
import java.sql.Connection;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import javax.sql.XAConnection;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;
import org.postgresql.xa.PGXADataSource;

public class Xa {
    record Branch(int getFormatId, byte[] getGlobalTransactionId, byte[] getBranchQualifier) implements Xid {}

    static String look(Connection connection) {
        try (Statement statement = connection.createStatement();
             ResultSet rows = statement.executeQuery("SELECT quantity FROM stock /* WITH (NOWAIT) */")) {
            rows.next();
            return rows.getString(1);
        } catch (SQLException error) {
            return error.getSQLState();
        }
    }

    public static void main(String[] arguments) throws Exception {
        PGXADataSource source = new PGXADataSource();
        source.setUrl(arguments[0]);
        Connection onlooker = source.getConnection();
        for (String ending : new String[] {"commit", "rollback"}) {
            XAConnection worker = source.getXAConnection();
            Xid branch = new Branch(1, ending.getBytes(), new byte[] {1});
            worker.getXAResource().start(branch, XAResource.TMNOFLAGS);
            worker.getConnection().createStatement().executeUpdate("UPDATE stock SET quantity = quantity + 1");
            worker.getXAResource().end(branch, XAResource.TMSUCCESS);
            worker.getXAResource().prepare(branch);
            worker.close();
            System.out.println("prepared: " + look(onlooker));

            XAResource manager = source.getXAConnection().getXAResource();
            Xid recovered = manager.recover(XAResource.TMSTARTRSCAN)[0];
            if (ending.equals("commit"))
                manager.commit(recovered, false);
            else
                manager.rollback(recovered);
            System.out.println(ending + ": " + look(onlooker));
        }
    }
}
