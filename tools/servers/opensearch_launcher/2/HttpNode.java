import java.util.List;
import org.opensearch.env.Environment;
import org.opensearch.knn.plugin.KNNPlugin;
import org.opensearch.node.Node;
import org.opensearch.transport.Netty4Plugin;

/** An OpenSearch 2 node with the plugins for HTTP and for vector search. */
final class HttpNode extends Node {
    HttpNode(Environment environment) {
        super(environment, List.of(Netty4Plugin.class, KNNPlugin.class), true);
    }
}
