import java.sql.SQLException;

public class Traces {
    public static void main(String[] args) throws Exception {
        switch (args[0]) {
            case "uncaught" -> throw new IllegalStateException("no stock", new Error("closed"));
            case "lines" -> new IllegalStateException(
                    "could not run the query:\nSELECT 1\n\nFROM orders",
                    new SQLException("no such table\n  Position: 15\nERROR: rolled back"))
                .printStackTrace();
            default -> {
                try (AutoCloseable resource = () -> { throw new Exception("still\nopen"); }) {
                    throw new NullPointerException();
                } catch (Exception error) {
                    error.printStackTrace();
                }
            }
        }
    }
}
