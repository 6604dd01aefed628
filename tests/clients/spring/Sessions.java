import java.util.Arrays;
import org.springframework.data.redis.connection.lettuce.LettuceConnectionFactory;
import org.springframework.data.redis.core.RedisTemplate;
import org.springframework.data.redis.serializer.RedisSerializer;
import org.springframework.security.authentication.UsernamePasswordAuthenticationToken;
import org.springframework.security.core.context.SecurityContext;
import org.springframework.security.core.context.SecurityContextImpl;
import org.springframework.security.core.userdetails.User;
import org.springframework.session.Session;
import org.springframework.session.SessionRepository;
import org.springframework.session.data.redis.RedisSessionRepository;

/** Spring Session with its default serialiser. `login ID...` prints new sessions, and `who SESSION...` their users. */
public class Sessions {
    static final String CONTEXT = "SPRING_SECURITY_CONTEXT";

    public static void main(String[] arguments) {
        var connections = new LettuceConnectionFactory(
                LettuceConnectionFactory.createRedisConfiguration(System.getenv("REDIS_URL")));
        connections.afterPropertiesSet();
        var template = new RedisTemplate<String, Object>();
        template.setKeySerializer(RedisSerializer.string());
        template.setHashKeySerializer(RedisSerializer.string());
        template.setConnectionFactory(connections);
        template.afterPropertiesSet();
        var sessions = new RedisSessionRepository(template);
        for (var argument : Arrays.copyOfRange(arguments, 1, arguments.length)) {
            System.out.println(arguments[0].equals("login") ? logIn(sessions, argument) : who(sessions, argument));
        }
        System.exit(0);
    }

    static <S extends Session> String logIn(SessionRepository<S> sessions, String name) {
        S session = sessions.createSession();
        session.setAttribute("town", "K\u00f6ln");
        sessions.save(session);
        session = sessions.findById(session.getId());
        var user = User.withUsername(name).password("SECRET").roles("CUSTOMER").build();
        var token = UsernamePasswordAuthenticationToken.authenticated(user, "SECRET", user.getAuthorities());
        session.changeSessionId();
        session.setAttribute(CONTEXT, new SecurityContextImpl(token));
        sessions.save(session);
        return session.getId();
    }

    static String who(SessionRepository<?> sessions, String id) {
        Session session = sessions.findById(id);
        return session == null ? "nobody" : session.<SecurityContext>getAttribute(CONTEXT).getAuthentication().getName();
    }
}
