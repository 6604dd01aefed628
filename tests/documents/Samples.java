import java.io.*;
import java.math.*;
import java.time.*;
import java.util.*;
import java.util.concurrent.*;

/** Prints a name and a value in hex on each line, in both protocols. */
public class Samples {
    static class Base implements Serializable { long id = 7; }

    static class Customer extends Base {
        String name = "\u041b\u0435\u0432 \ud83d\ude00\0";
        Object itself = this;
        boolean active = true;
        int[] scores = {1, -2};
        Thread.State state = Thread.State.NEW;
    }

    record Point(double x, char label) implements Serializable {}

    static class Custom implements Serializable {
        private void writeObject(ObjectOutputStream out) throws IOException {
            out.defaultWriteObject();
            out.writeObject("by hand");
        }
    }

    public static void main(String[] arguments) throws IOException {
        var map = Map.of("a", 1);
        var list = List.of("x");
        var samples = new LinkedHashMap<String, Object>();
        samples.put("object", new Customer());
        samples.put("maps", new Object[] {map, new HashMap<>(map), new LinkedHashMap<>(map), new TreeMap<>(map),
            new Hashtable<>(map), new ConcurrentHashMap<>(map), new ConcurrentSkipListMap<>(map),
            Collections.unmodifiableMap(map), Collections.singletonMap("a", 1)});
        samples.put("lists", new Object[] {list, Set.of("x"), new ArrayList<>(list), new LinkedList<>(list),
            new HashSet<>(list), new LinkedHashSet<>(list), new TreeSet<>(list), new Vector<>(list),
            new ArrayDeque<>(list), new PriorityQueue<>(list), new CopyOnWriteArrayList<>(list),
            new CopyOnWriteArraySet<>(list), new ConcurrentLinkedQueue<>(list), new LinkedBlockingQueue<>(list),
            Arrays.asList("x"), Collections.unmodifiableList(new ArrayList<>(list)), Collections.singleton("x")});
        samples.put("scalars", new Object[] {7L, 1.5f, false, new UUID(1, -1), new Date(1000), new BigInteger("-12"),
            new BigDecimal("12.50"), new StringBuilder("built"), "y".repeat(70000), new byte[] {-1}, String.class,
            new Point(1.5, 'p'), new Custom()});
        samples.put("times", new Object[] {Instant.ofEpochSecond(1), LocalDate.of(2026, 12, 25),
            LocalDateTime.of(2026, 12, 25, 4, 5)});
        for (int protocol = 1; protocol <= 2; protocol++) {
            for (var sample : samples.entrySet()) {
                var bytes = new ByteArrayOutputStream();
                try (var out = new ObjectOutputStream(bytes)) {
                    out.useProtocolVersion(protocol);
                    out.writeObject(sample.getValue());
                }
                System.out.println(sample.getKey() + protocol + " " + HexFormat.of().formatHex(bytes.toByteArray()));
            }
        }
    }
}
