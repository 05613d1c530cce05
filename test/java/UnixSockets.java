// Lets the JDBC driver, which knows only TCP, reach a server on its private socket.
import java.io.IOException;
import java.io.InputStream;
import java.io.OutputStream;
import java.net.InetAddress;
import java.net.Socket;
import java.net.UnixDomainSocketAddress;
import java.nio.channels.Channels;
import java.nio.channels.SocketChannel;
import javax.net.SocketFactory;

public class UnixSockets extends SocketFactory {
    private final String path;

    public UnixSockets(String path) { this.path = path; }

    public Socket createSocket() throws IOException {
        SocketChannel channel = SocketChannel.open(UnixDomainSocketAddress.of(path));
        return new Socket() {
            public boolean isConnected() { return true; }
            public InputStream getInputStream() { return Channels.newInputStream(channel); }
            public OutputStream getOutputStream() { return Channels.newOutputStream(channel); }
            public void close() throws IOException { channel.close(); }
        };
    }

    public Socket createSocket(String host, int port) throws IOException { return createSocket(); }
    public Socket createSocket(String host, int port, InetAddress from, int at) throws IOException { return createSocket(); }
    public Socket createSocket(InetAddress host, int port) throws IOException { return createSocket(); }
    public Socket createSocket(InetAddress host, int port, InetAddress from, int at) throws IOException { return createSocket(); }
}
